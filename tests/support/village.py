"""A small looped network with a floating tank, and changes that give it each feature of EPANET in turn."""

import re
from dataclasses import dataclass, field

from controller.site import load_site
from tests.support.cli import invoke
from tests.support.referee import opened

MONDAY = "2026-01-05T00:00+00:00"
FLOW_UNITS = ("CFS", "GPM", "MGD", "IMGD", "AFD", "LPS", "LPM", "MLD", "CMH", "CMD", "CMS")
TANK = "T 50 3 0.5 6 14 0"
SPUR = "spur J4 J5 50 150 120 0 Open"
CURVE = "head 0 75\nhead 40 60\nhead 70 30"
FLOAT_SWITCHES = """LINK A OPEN IF NODE T BELOW 3.5
LINK A CLOSED IF NODE T ABOVE 5
LINK B OPEN IF NODE T BELOW 2.5
LINK B CLOSED IF NODE T ABOVE 4"""
NETWORK = f"""[JUNCTIONS]
J1 5 0
J2 15 10 day
J3 20 8 day
J4 12 8 day
J5 2 0
J6 0 6 day
[RESERVOIRS]
R 5
[TANKS]
{TANK}
[PIPES]
main J1 J2 800 250 120 0 Open
north J2 J3 900 200 120 0 Open
south J2 J4 700 200 120 0 Open
cross J3 J4 600 150 120 0 Open
riser J3 T 300 250 120 0 Open
{SPUR}
lane J5 J6 400 150 120 0 Open
back J2 J6 2500 80 120 0 Open
[PUMPS]
A R J1 HEAD head
B R J1 HEAD head
[CURVES]
{CURVE}
[PATTERNS]
day 0.5 0.4 0.6 1.4 1.5 1.1 1.0 1.0 1.3 1.4 1.1 0.7
[CONTROLS]
{FLOAT_SWITCHES}
[TIMES]
Duration 24:00
Hydraulic Timestep 1:00
Pattern Timestep 2:00
[OPTIONS]
Units LPS
Headloss H-W
"""


@dataclass(frozen=True)
class Village:
    """`edits` replace texts in the network and `more` adds sections to it.

    `keys` are lines of TOML by table, which go over those that `owpf init` proposes.
    """

    edits: dict[str, str] = field(default_factory=dict)
    more: str = ""
    keys: dict[str, str] = field(default_factory=dict)
    units: str = "LPS"

    def __or__(self, other):
        keys = {name: f"{self.keys.get(name, '')}\n{other.keys.get(name, '')}" for name in self.keys | other.keys}
        return Village(self.edits | other.edits, f"{self.more}\n{other.more}", keys, other.units)

    def write_network(self, folder):
        text, path = NETWORK, folder / "village.inp"
        for old, new in self.edits.items():
            assert old in text, old
            text = text.replace(old, new)
        path.write_text(_merged(f"{text}{self.more}\n"))
        if self.units != "LPS":
            with opened(path) as call:
                call("setflowunits", FLOW_UNITS.index(self.units))
                call("saveinpfile", str(path := folder / "converted.inp"))
        return path

    def site(self, folder, feeder=None):
        return initialised(self.write_network(folder), folder, feeder, self.keys)


def _merged(text):
    """With each section once and in the usual order, since EPANET must meet a link before any control on it."""
    order = ["JUNCTIONS", "RESERVOIRS", "TANKS", "PIPES", "PUMPS", "VALVES"]
    sections = dict.fromkeys(order, "")
    for name, lines in re.findall(r"\[(\w+)\]\n([^\[]*)", text):
        sections[name] = sections.get(name, "") + lines
    return "".join(f"[{name}]\n{lines}" for name, lines in sections.items())


def initialised(network, folder, feeder=None, keys=None):
    """The site that `owpf init` prints for a network, written to site.toml in `folder`, with `keys` over its own."""
    result = invoke("init", network, *(["--feeder", feeder] if feeder else []))
    assert result.exit_code == 0, result.output
    text = result.stdout
    for table, lines in (keys or {}).items():
        if not re.search(rf"^\[{table}\]", text, re.MULTILINE):
            text += f"[{table}]\n"
        before, header, body, after = re.match(rf"(?ms)(.*?)(^\[{table}\].*?\n)(.*?)(^\[.*|\Z)", text).groups()
        for key in re.findall(r"(?m)^(\S+) =", lines):
            body = re.sub(rf"(?ms)^{key} = (\[\n.*?^\]|[^\n]*)\n", "", body)
        text = f"{before}{header}{lines}\n{body}{after}"
    (folder / "site.toml").write_text(text, encoding="utf-8")
    return load_site(folder / "site.toml")


def valve(kind, setting, more=""):
    """In place of the spur to the low zone, which also has a long thin pipe."""
    return Village({f"{SPUR}\n": ""}, f"[VALVES]\nspur J4 J5 150 {kind} {setting}\n{more}")


def pumps(keys):
    return Village(keys={"water.pumps": keys})


VARIABLE = Village(keys={"water.pump_defaults": 'drive = "variable"\nmin_speed = 0.7'})
SMOOTH = Village(keys={"water.pump_defaults": 'drive = "variable"'})
COMMANDED_SPUR = Village(keys={"water.valves": "spur = { controlled = true }"})
NO_TANK = Village({f"{TANK}\n": "", "riser J3 T 300 250 120 0 Open\n": "", FLOAT_SWITCHES: ""})
VALVES = {
    "PRV": valve("PRV", 35),
    "PSV": valve("PSV", 40),
    "PBV": valve("PBV", 10),
    "FCV": valve("FCV", 3),
    "TCV": valve("TCV", 200),
    "GPV": valve("GPV", "loss", "[CURVES]\nloss 0 0\nloss 5 3\nloss 20 25"),
    "PCV": valve("PCV", "40 5 opening", "[CURVES]\nopening 0 0\nopening 50 20\nopening 100 100"),
}
FEATURES = {
    "as it is": Village(),
    "Darcy-Weisbach": Village({"H-W": "D-W", " 120 0 ": " 0.2 2 "}),
    "Chezy-Manning": Village({"H-W": "C-M", " 120 0 ": " 0.011 0 "}),
    "check valves": Village({"2500 80 120 0 Open": "2500 80 120 0 CV", "700 200 120 0 Open": "700 200 120 0 CV"}),
    "a volume curve": Village({TANK: f"{TANK} bowl"}, "[CURVES]\nbowl 0 0\nbowl 2 150\nbowl 4 500\nbowl 6 1000"),
    "a tank that starts full": Village({TANK: "T 50 6 0.5 6 14 0"}),
    "a tank that starts empty": Village({TANK: "T 50 0.5 0.5 6 14 0"}),
    "a tank that overflows": Village({TANK: "T 50 5 0.5 5.2 14 0 * YES"}),
    "a second tank": Village(more="[TANKS]\nU 50 2.5 0 5 8 0\n[PIPES]\nfeed J4 U 500 150 120 0 Open"),
    "a one-point pump curve": Village({CURVE: "head 40 60"}),
    "a many-point pump curve": Village({CURVE: "head 5 74\nhead 20 70\nhead 40 60\nhead 55 48\nhead 70 30"}),
    "constant-power pumps": Village({"HEAD head": "POWER 22"}),
    "an efficiency curve": Village(more="[CURVES]\neta 10 40\neta 45 80\neta 70 55\n[ENERGY]\nPump A Efficiency eta"),
    "demand categories": Village(more="[DEMANDS]\nJ2 6 day\nJ2 5 night\nJ5 -1\n[PATTERNS]\nnight 2 1 0"),
    "emitters": Village(more="[EMITTERS]\nJ3 0.5\nJ6 0.4"),
    "leakage": Village(more="[LEAKAGE]\nmain 10 0.05\nsouth 10 0.05"),
    "pressure-driven demand": Village(more="[OPTIONS]\nDemand Model PDA\nMinimum Pressure 0\nRequired Pressure 35"),
    "a reservoir pattern": Village({"R 5": "R 5 tide"}, "[PATTERNS]\ntide 0.2 1 2 1"),
    "a speed pattern": Village({"B R J1 HEAD head": "B R J1 HEAD head PATTERN slow"}, "[PATTERNS]\nslow 0.9 0 0.95"),
    "controls on a pipe": Village(more="[CONTROLS]\nLINK cross CLOSED AT TIME 2\nLINK cross OPEN AT CLOCKTIME 7 AM"),
    "a rule on a pump and a pipe": Village(
        more="[RULES]\nRULE 1\nIF TANK T LEVEL ABOVE 3.6\nTHEN PUMP B STATUS IS CLOSED\n"
        "AND PIPE north STATUS IS CLOSED\nELSE PIPE north STATUS IS OPEN"
    ),
    "zero duration": Village({"Duration 24:00": "Duration 0"}),
    "no tank": NO_TANK,
    "no pump": Village({"R 5": "R 68", "[PUMPS]": "", "HEAD head": "900 150 120 0 Open", FLOAT_SWITCHES: ""}),
    "a pump left to its float switch": pumps("A = { controlled = false }"),
    "a pump out of service": pumps("B = { in_service = false }"),
    "a fixed pump beside a variable one": pumps('B = { drive = "variable", min_speed = 0.8 }'),
    "a commanded pipe": COMMANDED_SPUR,
    "a deep reserve": Village(keys={"water.tanks": "T = { reserve_m = 2.2, max_level_m = 5 }"}),
    "a highest pressure": Village(keys={"water": "max_pressure_m = 57"}),
    "a cheap source with an allowance": Village(
        {"B R J1": "B W J1"}, "[RESERVOIRS]\nW 20", {"water.sources": "W = { max_daily_m3 = 400 }"}
    ),
    "a booster zone": Village(
        more="[JUNCTIONS]\nH1 20 0\nH2 55 5 day\n[TANKS]\nHT 90 2 0 4 7 0\n[PIPES]\nup H1 H2 500 150 120 0 Open\n"
        "top H2 HT 200 150 120 0 Open\n[PUMPS]\nC J3 H1 HEAD boost\n[CURVES]\nboost 12 42\n"
        "[CONTROLS]\nLINK C OPEN IF NODE HT BELOW 2\nLINK C CLOSED IF NODE HT ABOVE 3.5"
    ),
    **{f"a {kind}": change for kind, change in VALVES.items()},
    **{f"a commanded {kind}": change | COMMANDED_SPUR for kind, change in VALVES.items()},
}
