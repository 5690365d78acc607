"""Prints SunSpec models as pysunspec2 lays them out, with the values that they hold.

Each model comes twice: once filled, and once with nothing implemented.
"""

import itertools
import json
import struct
from collections.abc import Iterator

from sunspec2.device import Group, Model, Point

Reading = str | float | None

MODELS = [1, 101, 102, 103, 111, 112, 113, 160, 201, 202, 203, 204, 211, 212, 213, 214]
# So many that the last ones lie too far from their scale factors for one read.
MPPT_INPUTS = 12

BY_PHASE = {
    "A": "current",
    "W": "active_power",
    "VA": "apparent_power",
    "VAR": "reactive_power",
    "PF": "power_factor",
    "TotWhExp": "active_energy_export",
    "TotWhImp": "active_energy_import",
    "TotVAhExp": "apparent_energy_export",
    "TotVAhImp": "apparent_energy_import",
    "TotVArhImpQ1": "reactive_energy_q1",
    "TotVArhImpQ2": "reactive_energy_q2",
    "TotVArhExpQ3": "reactive_energy_q3",
    "TotVArhExpQ4": "reactive_energy_q4",
}
PHASES = {"": "", "phA": "_l1", "phB": "_l2", "phC": "_l3"}
LINES = {"phAB": "_l1_l2", "phBC": "_l2_l3", "phCA": "_l1_l3"}
NAMES = {
    **{a + b: BY_PHASE[a] + PHASES[b] for a in BY_PHASE for b in PHASES},
    **{"PhV" + phase: "voltage" + PHASES[phase] for phase in PHASES if phase},
    **{a + b: "voltage" + LINES[b] for a in ["PPV", "PhV"] for b in LINES},
    **{f"EvtVnd{n}": f"vendor_events_{n}" for n in range(1, 5)},
    **dict.fromkeys(["Evt", "Evt1", "DCEvt"], "events"),
    **dict.fromkeys(["St", "DCSt"], "state"),
    "Mn": "manufacturer",
    "Md": "model",
    "Opt": "options",
    "Vr": "firmware_version",
    "SN": "serial_number",
    "DA": "modbus_address",
    "PhV": "voltage_average",
    "PPV": "line_voltage_average",
    "Hz": "frequency",
    "WH": "active_energy",
    "DCA": "dc_current",
    "DCV": "dc_voltage",
    "DCW": "dc_power",
    "DCWH": "dc_energy",
    "Tmp": "temperature",
    "TmpCab": "temperature_cabinet",
    "TmpSnk": "temperature_heat_sink",
    "TmpTrns": "temperature_transformer",
    "TmpOt": "temperature_other",
    "StVnd": "vendor_state",
    "IDStr": "label",
}
# The standard's own spelling differs from model to model.
OUR_NAMES = {theirs.lower(): ours for theirs, ours in NAMES.items()}
DIVISORS = {"Pct": 100, **dict.fromkeys(["W", "VA", "var", "Wh", "VAh", "varh"], 1000)}
EVENTS = {"OVER_TEMP": "too hot", "Over_Current": "overcurrent"}


def fill(point: Point, number: int) -> Reading:
    """Gives the point a value that no other has, and returns it in our units."""
    kind, units = point.pdef["type"], point.pdef.get("units")
    for symbol in point.pdef.get("symbols", []):
        if symbol["name"].endswith("THROTTLED"):
            point.value = symbol["value"]
            return "throttled"
        if event := EVENTS.get(symbol["name"].removeprefix("M_EVENT_")):
            point.value = 1 << symbol["value"]
            return event
    if kind == "string":
        point.value = f"text {number}"
        return f"text {number}"
    if kind == "float32":
        point.value = number / 256
    else:
        point.value = {"int16": -number, "uint16": 40_000 + number}.get(kind, number)
    if kind == "acc32":
        point.value += 3_000_000_000
    return float(point.cvalue) / DIVISORS.get(units, 1)


def groups(model: Model) -> Iterator[tuple[str, Group]]:
    """Each with what goes before its points' names."""
    yield "mppt_" if model.model_id == 160 else "", model
    for number, module in enumerate(model.groups.get("module", []), start=1):
        yield f"mppt.{number}.", module


def case(model_id: int, is_filled: bool) -> dict[str, object]:
    inputs = {"N": MPPT_INPUTS, "module": [{} for _ in range(MPPT_INPUTS)]}
    model = Model(model_id, data=inputs if model_id == 160 else None)
    scale_factors, numbers = itertools.cycle([-1, 1, -2, 0, 2]), itertools.count(1)
    for point in model.points.values():
        if point.pdef["type"] == "sunssf":
            point.value = next(scale_factors)
    values: dict[str, Reading] = {}
    for prefix, group in groups(model):
        for name, point in group.points.items():
            if ours := OUR_NAMES.get(name.lower()):
                value = fill(point, next(numbers)) if is_filled else None
                values[prefix + ours] = value
    data = model.get_mb()
    registers = list(struct.unpack(f">{len(data) // 2}H", data))
    registers[:2] = [model_id, len(registers) - 2]
    return {"registers": registers, "values": values}


if __name__ == "__main__":
    print(json.dumps([case(id, filled) for id in MODELS for filled in [True, False]]))
