//! Turns a register list into a profile. What a list leaves open is asked for, or marked `assumed`.

mod address;
mod cell;
mod codes;
mod data_type;
mod doubts;
mod draft;
mod header;
mod length;
mod numbering;
mod options;
mod order;
mod point;
mod row;
mod scale;
mod sheet;
#[cfg(test)]
mod tests;
mod unit;
mod workbook;

use crate::document::{Mistake, Parsed};
use crate::model::{counted, some_names};
use draft::Draft;
use header::List;
pub(crate) use options::Options;
use options::Role;
use row::RowReader;
use sheet::Sheet;

pub(crate) struct Imported {
    /// The loader has accepted it.
    pub profile: String,
    /// What was supposed and what was left out, for standard error.
    pub remarks: Vec<String>,
}

pub(crate) fn import(bytes: &[u8], name: &str, options: &Options) -> Parsed<Imported> {
    let mut draft = Draft::default();
    let mut list = find_list(bytes, options, &mut draft.remarks)?;
    for filter in &options.only {
        list.keep_only(filter)?;
    }
    let unused = list.unused_columns();
    if !unused.is_empty() {
        draft.remarks.push(format!("columns that were not used: {}", unused.join(", ")));
    }
    let mut kinds: Vec<_> = list.rows.iter().map(|row| list.cell(row, Role::Device)).collect();
    kinds.retain(|kind| !kind.is_empty());
    kinds.sort_unstable();
    kinds.dedup();
    if kinds.len() > 1 && options.only.is_empty() {
        draft.assumed.push(format!(
            "one device has the rows of {}; choose one with --only '{}=TEXT'",
            some_names(kinds.into_iter()),
            list.heading(Role::Device)
        ));
    }
    let mut reader = RowReader::new(&list, options)?;
    for row in &list.rows {
        draft.add(row, reader.read(row));
    }
    draft.assumed.extend(reader.assumed);
    let profile = draft.finish(name)?;
    let mut remarks = draft.remarks.clone();
    remarks.extend(draft.assumed.iter().map(|guess| format!("assumed: {guess}")));
    remarks.push(format!(
        "{} imported, {} marked assumed; {} left as comments",
        counted(draft.points(), "point"),
        draft.guesses(),
        counted(draft.left_out(), "row")
    ));
    Ok(Imported { profile, remarks })
}

fn find_list(bytes: &[u8], options: &Options, remarks: &mut Vec<String>) -> Parsed<List> {
    if !workbook::is_workbook(bytes) {
        if options.sheet.is_some() {
            return Err(Mistake::new("this file is text, so --sheet does not apply"));
        }
        let readings = sheet::read_text(bytes, options)?;
        let found =
            readings.iter().filter_map(|sheet| Some((header::find(sheet, options)?, sheet)));
        // Of equally good separators the first is taken, and `max_by_key` takes the last.
        let (header, sheet) =
            found.rev().max_by_key(|(header, _)| header.known).ok_or_else(no_header)?;
        return List::new(sheet, &header, options);
    }
    let sheets = workbook::read(bytes)?;
    let names = |sheets: &[&Sheet]| {
        sheets.iter().map(|sheet| format!("`{}`", sheet.name)).collect::<Vec<_>>().join(", ")
    };
    let mut chosen: Vec<_> = sheets.iter().collect();
    if let Some(wanted) = &options.sheet {
        let by_name = sheets.iter().find(|sheet| cell::words(&sheet.name) == cell::words(wanted));
        let by_number = || sheets.get(wanted.parse::<usize>().ok()?.checked_sub(1)?);
        chosen = vec![by_name.or_else(by_number).ok_or_else(|| {
            Mistake::new(format!("there is no sheet `{wanted}`"))
                .help(format!("the sheets are {}", names(&chosen)))
        })?];
    }
    chosen.retain(|sheet| header::find(sheet, options).is_some());
    if chosen.len() > 1 {
        return Err(Mistake::new(format!("several sheets hold registers: {}", names(&chosen)))
            .help("choose one with --sheet NAME"));
    }
    let sheet = chosen.first().ok_or_else(no_header)?;
    if sheets.len() > 1 {
        remarks.push(format!("only the sheet `{}` was read", sheet.name));
    }
    List::new(sheet, &header::find(sheet, options).ok_or_else(no_header)?, options)
}

fn no_header() -> Mistake {
    Mistake::new("found no header: no row names an address column that has addresses below it")
        .help(
            "name the columns by heading or by number, as in --column address=Ref --column name=2",
        )
}
