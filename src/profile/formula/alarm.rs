//! The `when` of a config's alarm: a formula that is bound to a finished profile.

use std::sync::Arc;

use super::Formula;
use super::compare::check_condition;
use super::names::Resolver;
use super::parse::Template;
use crate::document::{Mistake, Node, Parsed};
use crate::model::PointId;
use crate::profile::Profile;

pub(crate) struct AlarmFormula<'a> {
    template: Arc<Template>,
    profile: &'a Profile,
    resolver: Resolver,
    /// What is allowed in it, but probably not meant.
    pub hint: Option<Mistake>,
}

impl<'a> AlarmFormula<'a> {
    pub fn read(node: &Node, profile: &'a Profile) -> Parsed<Self> {
        let template = Template::read(node, &[])?;
        Ok(Self { template, profile, resolver: Resolver::default(), hint: None })
    }

    /// `own` is the point that it calls `value`. Names are looked for in that point's block first.
    pub fn bind(&mut self, own: Option<PointId>) -> Parsed<Formula> {
        let name = own.map_or("", |id| self.profile.name_of(id));
        let prefix = name.rfind('.').map_or("", |dot| &name[..=dot]);
        let number = prefix.rsplit('.').find_map(|part| part.parse().ok()).unwrap_or(0);
        let Template { place, uses_own_value, .. } = &*self.template;
        if *uses_own_value && own.is_none() {
            return Err(place.mistake("this alarm needs `point`, to say whose `value` is meant"));
        }
        let mut bindings = Vec::new();
        for name in self.template.names_in_repeat(number) {
            bindings.push(self.resolver.resolve(&self.profile.catalog, &name, prefix, place)?);
        }
        let formula = Formula::new(&self.template, bindings, number);
        let hint = check_condition(self.profile, &formula, own)?;
        self.hint = self.hint.take().or(hint);
        Ok(formula)
    }

    /// The point to report an alarm on that names none. It must not go while the others stay.
    pub fn subject(&mut self) -> Parsed<PointId> {
        let inputs: Vec<_> = self.bind(None)?.inputs().collect();
        let scope = |id: &PointId| self.profile.point(*id).scope;
        let in_one_block =
            || inputs.first().filter(|first| inputs.iter().all(|id| scope(id) == scope(first)));
        let subject = inputs.iter().find(|id| scope(id).is_none()).or_else(in_one_block);
        subject.copied().ok_or_else(|| {
            self.template.place.mistake("this alarm needs `point`, to say where it is reported")
        })
    }
}
