import pytest

from controller.site import InputError, load_site
from owpf.batch.job import fingerprint, jobs_for
from owpf.batch.settings import combinations, load_with
from tests.support import EXAMPLE
from tests.support.town import write_town


def test_a_repeated_key_gives_alternatives():
    assert combinations(["horizon.steps=12", "daemon.method = admm", "horizon.steps=24"]) == [
        {"horizon.steps": 12, "daemon.method": "admm"},
        {"horizon.steps": 24, "daemon.method": "admm"},
    ]


def test_a_setting_replaces_its_key_and_no_other():
    path = EXAMPLE / "near_pv.toml"
    plain, changed = load_site(path), load_with(path, {'water.tanks."10".reserve_m': 2})
    assert changed.level_limits[0] == plain.level_limits[0] + 2
    assert fingerprint(changed) != fingerprint(plain) == fingerprint(load_with(path, {"horizon.steps": 48}))


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("horizon.steps", "--set horizon.steps: write a key of the site file and its value"),
        ("=3", "write a key"),
        ("horizon.step=3", r"site.toml with --set: horizon.step: unknown key; .*steps"),
        ("horizon.steps=many", "site.toml with --set: horizon.steps: should be a valid integer"),
        ("water.tanks.X.reserve_m=1", "the network has no tank 'X'"),
        ("series.file=other.csv", "--set series.file: series is not a table; set the whole of it"),
        ("water.network=gone.inp", "gone.inp"),
    ],
)
def test_a_bad_setting_is_named(tmp_path, option, message):
    with pytest.raises(InputError, match=message):
        load_with(write_town(tmp_path).path, combinations([option])[0])


def test_a_changed_file_makes_another_job(tmp_path):
    site = write_town(tmp_path)
    keys = []
    for name, old, new in (("water.inp", "", ""), ("water.inp", "20 33", "20 34"), ("series.csv", ",300", ",301")):
        (tmp_path / name).write_text((tmp_path / name).read_text().replace(old, new))
        keys += [job.key for job in jobs_for(load_site(site.path), {}, None, 1, "none", [])]
    assert len(set(keys)) == 3
    assert jobs_for(site, {}, None, 1, "none", [])[0].key == keys[0]
