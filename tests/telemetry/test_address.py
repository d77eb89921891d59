import pytest

from telemetry.address import BrokerAddress


def test_the_scheme_sets_the_default_port():
    assert BrokerAddress.parse("mqtt://plant", {}) == BrokerAddress("plant", 1883)
    assert BrokerAddress.parse("mqtts://plant/", {}) == BrokerAddress("plant", 8883, tls=True)
    assert str(BrokerAddress.parse("mqtt://[::1]:99", {})) == "mqtt://[::1]:99"


def test_a_password_is_decoded_and_never_shown():
    address = BrokerAddress.parse("mqtt://daemon:se%2Fcret@plant", {"OWPF_BROKER_PASSWORD": "other"})
    assert (address.username, address.password) == ("daemon", "se/cret")
    assert "cret" not in f"{address} {address!r}"


def test_variables_supply_the_login(tmp_path):
    (tmp_path / "password").write_text("filed\n")
    variables = {"OWPF_BROKER_USERNAME": "daemon", "OWPF_BROKER_PASSWORD_FILE": str(tmp_path / "password")}
    assert BrokerAddress.parse("mqtt://plant", variables) == BrokerAddress("plant", 1883, False, "daemon", "filed")
    assert BrokerAddress.parse("mqtt://plant", variables | {"OWPF_BROKER_PASSWORD": "set"}).password == "set"


def test_an_incomplete_login_is_explained(tmp_path):
    with pytest.raises(ValueError, match="needs a user name"):
        BrokerAddress.parse("mqtt://plant", {"OWPF_BROKER_PASSWORD": "set"})
    with pytest.raises(ValueError, match="OWPF_BROKER_PASSWORD_FILE"):
        BrokerAddress.parse("mqtt://daemon@plant", {"OWPF_BROKER_PASSWORD_FILE": str(tmp_path / "missing")})


@pytest.mark.parametrize(
    "url", ["plant:1883", "http://a:secret@plant", "mqtt://", "mqtt://a:secret", "mqtt://a:1/secret@x", "mqtt://a..b"]
)
def test_a_malformed_url_is_refused_without_being_quoted(url):
    with pytest.raises(ValueError, match="mqtt://HOST:1883") as refusal:
        BrokerAddress.parse(url, {})
    assert "secret" not in str(refusal.value)
