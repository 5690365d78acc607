//! Where the standard's models keep their values, and what we call them.

pub(super) const COMMON: u16 = 1;
pub(super) const MPPT: u16 = 160;
/// A model's id and length.
pub(super) const HEADER_LEN: u16 = 2;
/// Model 160 has a module for each input, after its fixed part.
pub(super) const FIRST_MODULE: u16 = 10;
pub(super) const MODULE_LEN: u16 = 20;

/// The standard's types.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Type {
    Uint16,
    Int16,
    Uint32,
    Acc32,
    Float32,
    ScaleFactor,
    /// With its length in registers.
    Text(u16),
    Enum(Names),
    Bitfield(Names),
}

impl Type {
    pub fn width(self) -> u16 {
        match self {
            Self::Uint16 | Self::Int16 | Self::ScaleFactor | Self::Enum(_) => 1,
            Self::Uint32 | Self::Acc32 | Self::Float32 | Self::Bitfield(_) => 2,
            Self::Text(length) => length,
        }
    }
}

/// An `[enum.NAME]` section.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Names {
    pub section: &'static str,
    pub codes: &'static [(u8, &'static str)],
}

/// From the standard's unit to ours.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Conversion {
    None,
    Same(&'static str),
    Kilo(&'static str),
    /// The standard gives it in percent.
    PowerFactor,
    /// The standard does not say whether it is in percent.
    LoosePowerFactor,
}

#[derive(Clone)]
pub(super) struct Field {
    /// From the model's id, or from the start of its module.
    pub offset: u16,
    pub name: String,
    pub kind: Type,
    pub conversion: Conversion,
    pub scale_factor: Option<String>,
}

impl Field {
    pub fn end(&self) -> u16 {
        self.offset + self.kind.width()
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Family {
    Common,
    Inverter,
    Mppt,
    Meter,
}

pub(super) struct Layout {
    pub family: Family,
    pub fields: Vec<Field>,
    /// The models that hold floats are the integer ones without their scale factors.
    has_floats: bool,
}

impl Layout {
    pub fn of(id: u16) -> Option<Self> {
        let family = match id {
            COMMON => Family::Common,
            101..=103 | 111..=113 => Family::Inverter,
            MPPT => Family::Mppt,
            201..=204 | 211..=214 => Family::Meter,
            _ => return None,
        };
        let has_floats = matches!(id, 111..=113 | 211..=214);
        let mut layout = Self { family, fields: Vec::new(), has_floats };
        match family {
            Family::Common => layout.common(),
            Family::Inverter => layout.inverter(),
            Family::Mppt => layout.mppt(),
            Family::Meter => layout.meter(),
        }
        Some(layout)
    }

    /// Puts a field after the last one.
    fn add(&mut self, name: &str, kind: Type) -> &mut Field {
        let offset = self.fields.last().map_or(HEADER_LEN, Field::end);
        self.fields.push_mut(Field {
            offset,
            name: name.into(),
            kind,
            conversion: Conversion::None,
            scale_factor: None,
        })
    }

    /// Values in a row, and then the scale factor that they share.
    fn scaled(
        &mut self,
        quantity: &str,
        kind: Type,
        conversion: Conversion,
        names: &[impl AsRef<str>],
    ) {
        let scale_factor = (!self.has_floats).then(|| format!("{quantity}_scale_factor"));
        let kind = if self.has_floats { Type::Float32 } else { kind };
        for name in names {
            let field = self.add(name.as_ref(), kind);
            (field.conversion, field.scale_factor) = (conversion, scale_factor.clone());
        }
        if let Some(name) = scale_factor {
            self.add(&name, Type::ScaleFactor);
        }
    }

    fn single(&mut self, name: &str, kind: Type, conversion: Conversion) {
        self.scaled(name, kind, conversion, &[name]);
    }

    fn by_phase(&mut self, name: &str, kind: Type, conversion: Conversion) {
        self.scaled(name, kind, conversion, &with_phases(name));
    }

    fn energies(&mut self, quantity: &str, unit: &'static str, directions: &[&str]) {
        let names =
            directions.iter().flat_map(|direction| with_phases(&format!("{quantity}_{direction}")));
        self.scaled(quantity, Type::Acc32, Conversion::Kilo(unit), &names.collect::<Vec<_>>());
    }

    fn common(&mut self) {
        self.add("manufacturer", Type::Text(16));
        self.add("model", Type::Text(16));
        self.add("options", Type::Text(8));
        self.add("firmware_version", Type::Text(8));
        self.add("serial_number", Type::Text(16));
        self.add("modbus_address", Type::Uint16);
    }

    fn inverter(&mut self) {
        use Conversion::{Kilo, PowerFactor, Same};
        use Type::{Acc32, Bitfield, Enum, Int16, Uint16, Uint32};
        self.by_phase("current", Uint16, Same("A"));
        self.scaled("voltage", Uint16, Same("V"), &[LINE_VOLTAGES, PHASE_VOLTAGES].concat());
        self.single("active_power", Int16, Kilo("kW"));
        self.single("frequency", Uint16, Same("Hz"));
        self.single("apparent_power", Int16, Kilo("kVA"));
        self.single("reactive_power", Int16, Kilo("kvar"));
        self.single("power_factor", Int16, PowerFactor);
        self.single("active_energy", Acc32, Kilo("kWh"));
        self.single("dc_current", Uint16, Same("A"));
        self.single("dc_voltage", Uint16, Same("V"));
        self.single("dc_power", Int16, Kilo("kW"));
        let places = ["cabinet", "heat_sink", "transformer", "other"];
        self.scaled(
            "temperature",
            Int16,
            Same("°C"),
            &places.map(|place| format!("temperature_{place}")),
        );
        self.add("state", Enum(STATES));
        self.add("vendor_state", Uint16);
        self.add("events", Bitfield(INVERTER_EVENTS));
        // The standard has given the second word of events no meaning.
        self.add("vendor_events_1", Uint32).offset += 2;
        for name in ["vendor_events_2", "vendor_events_3", "vendor_events_4"] {
            self.add(name, Uint32);
        }
    }

    fn meter(&mut self) {
        use Conversion::{Kilo, LoosePowerFactor, PowerFactor, Same};
        use Type::{Bitfield, Int16};
        self.by_phase("current", Int16, Same("A"));
        let voltages =
            [&["voltage_average"][..], &PHASE_VOLTAGES, &["line_voltage_average"], &LINE_VOLTAGES];
        self.scaled("voltage", Int16, Same("V"), &voltages.concat());
        self.single("frequency", Int16, Same("Hz"));
        self.by_phase("active_power", Int16, Kilo("kW"));
        self.by_phase("apparent_power", Int16, Kilo("kVA"));
        self.by_phase("reactive_power", Int16, Kilo("kvar"));
        self.by_phase(
            "power_factor",
            Int16,
            if self.has_floats { LoosePowerFactor } else { PowerFactor },
        );
        self.energies("active_energy", "kWh", &["export", "import"]);
        self.energies("apparent_energy", "kVAh", &["export", "import"]);
        self.energies("reactive_energy", "kvarh", &["q1", "q2", "q3", "q4"]);
        self.add("events", Bitfield(METER_EVENTS));
    }

    fn mppt(&mut self) {
        for quantity in ["current", "voltage", "power", "energy"] {
            self.add(&format!("mppt_{quantity}_scale_factor"), Type::ScaleFactor);
        }
        self.add("mppt_events", Type::Bitfield(MPPT_EVENTS));
    }
}

/// One input of model 160.
pub(super) fn module_fields() -> Vec<Field> {
    use Conversion::{Kilo, Same};
    let plain = |offset, name: &str, kind, conversion| Field {
        offset,
        name: name.into(),
        kind,
        conversion,
        scale_factor: None,
    };
    let scaled = |offset, quantity: &str, kind, conversion| Field {
        scale_factor: Some(format!("mppt_{quantity}_scale_factor")),
        ..plain(offset, &format!("dc_{quantity}"), kind, conversion)
    };
    vec![
        plain(1, "label", Type::Text(8), Conversion::None),
        scaled(9, "current", Type::Uint16, Same("A")),
        scaled(10, "voltage", Type::Uint16, Same("V")),
        scaled(11, "power", Type::Uint16, Kilo("kW")),
        scaled(12, "energy", Type::Acc32, Kilo("kWh")),
        plain(16, "temperature", Type::Int16, Same("°C")),
        plain(17, "state", Type::Enum(STATES), Conversion::None),
        plain(18, "events", Type::Bitfield(MPPT_EVENTS), Conversion::None),
    ]
}

/// The total, and then each phase.
fn with_phases(name: &str) -> [String; 4] {
    ["", "_l1", "_l2", "_l3"].map(|phase| format!("{name}{phase}"))
}

const PHASE_VOLTAGES: [&str; 3] = ["voltage_l1", "voltage_l2", "voltage_l3"];
const LINE_VOLTAGES: [&str; 3] = ["voltage_l1_l2", "voltage_l2_l3", "voltage_l1_l3"];

const STATES: Names = Names {
    section: "state",
    codes: &[
        (1, "off"),
        (2, "sleeping"),
        (3, "starting"),
        (4, "producing"),
        (5, "throttled"),
        (6, "shutting_down"),
        (7, "fault"),
        (8, "standby"),
        (9, "test"),
    ],
};

const INVERTER_EVENTS: Names = Names {
    section: "inverter_events",
    codes: &[
        (0, "earth fault"),
        (1, "DC overvoltage"),
        (2, "AC disconnected"),
        (3, "DC disconnected"),
        (4, "grid disconnected"),
        (5, "cabinet open"),
        (6, "shut down by hand"),
        (7, "too hot"),
        (8, "overfrequency"),
        (9, "underfrequency"),
        (10, "AC overvoltage"),
        (11, "AC undervoltage"),
        (12, "string fuse blown"),
        (13, "too cold"),
        (14, "memory lost"),
        (15, "self-test failed"),
    ],
};

const MPPT_EVENTS: Names = Names {
    section: "mppt_events",
    codes: &[
        (0, "earth fault"),
        (1, "overvoltage"),
        (3, "DC disconnected"),
        (5, "cabinet open"),
        (6, "shut down by hand"),
        (7, "too hot"),
        (12, "fuse blown"),
        (13, "too cold"),
        (14, "memory lost"),
        (15, "arc detected"),
        (20, "self-test failed"),
        (21, "undervoltage"),
        (22, "overcurrent"),
    ],
};

const METER_EVENTS: Names = Names {
    section: "meter_events",
    codes: &[
        (2, "power failure"),
        (3, "undervoltage"),
        (4, "low power factor"),
        (5, "overcurrent"),
        (6, "overvoltage"),
        (7, "sensor missing"),
    ],
};
