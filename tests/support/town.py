"""A site that soaks in a moment: one pump, and a tank that lasts its town six hours."""

from controller.site import load_site
from tests.support.bench import WATER, write_site

FLOAT_SWITCH = "[CONTROLS]\nLINK PU OPEN IF NODE T BELOW 3\nLINK PU CLOSED IF NODE T ABOVE 4\n"


def write_town(folder, tables="", step_minutes=60):
    """Energy is dear until noon, and the series covers one day."""
    horizon = f"[horizon]\nstep_minutes = {step_minutes}\nsteps = {1440 // step_minutes}\n"
    prices = {"grid/price_per_mwh": [300 - hour for hour in range(12)] + [20] * 12}
    write_site(folder, f'{horizon}{WATER}pumps.PU.drive = "variable"\n{tables}', FLOAT_SWITCH, prices, errors="")
    network = folder / "water.inp"
    network.write_text(network.read_text().replace("T 40 3 0 9 20 0", "T 40 3 0 9 10 0"))
    return load_site(folder / "site.toml")
