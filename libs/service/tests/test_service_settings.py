import os

import pytest

from teapot_service.settings import load
from teapot_tea.settings import Settings as TeaSettings

GOOD = {
    "TEAPOT_LISTEN": "127.0.0.1:8000",
    "TEAPOT_ACCESS": "jwt",
    "TEAPOT_PROVIDER__ISSUER": "https://id.example/realms/teapot",
    "TEAPOT_MONGODB__URL": "mongodb://tea:hunter2@127.0.0.1",
    "TEAPOT_MONGODB__DATABASE": "tea",
    "TEAPOT_MILK__URLS": '["http://127.0.0.1:8001"]',
}


def load_with(monkeypatch, changes):
    monkeypatch.setattr(os, "environ", {name: value for name, value in (GOOD | changes).items() if value is not None})
    return load(TeaSettings)


def test_variables_of_the_command_line_do_not_disturb(monkeypatch):
    settings = load_with(monkeypatch, {"TEAPOT_DATA_DIR": "data"})
    assert settings.own_url == "http://127.0.0.1:8000"
    assert "hunter2" not in repr(settings)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"TEAPOT_ACCESS": None}, "TEAPOT_ACCESS"),
        ({"TEAPOT_ACCESS": ""}, "TEAPOT_ACCESS"),
        ({"TEAPOT_ACCESS": "off"}, "TEAPOT_ACCESS"),
        ({"TEAPOT_ACESS": "none"}, "TEAPOT_ACESS: there is no such setting; did you mean TEAPOT_ACCESS"),
        ({"TEAPOT_ACCESS__MODE": "none"}, "TEAPOT_ACCESS__MODE"),
        ({"TEAPOT_PROVIDER__AUDIENSE": "x"}, "TEAPOT_PROVIDER__AUDIENSE: there is no such setting"),
        ({"TEAPOT_PROVIDER__ISSUER": None}, "TEAPOT_PROVIDER__ISSUER"),
        ({"TEAPOT_PROVIDER__ROLE_CLAIMS": '{"*": "roles"}'}, "TEAPOT_PROVIDER__ROLE_CLAIMS"),
        ({"TEAPOT_PROVIDER__ROLE_CLAIMS": "roles"}, "TEAPOT_PROVIDER__ROLE_CLAIMS: write it as JSON"),
        ({"TEAPOT_ACCESS": "introspection"}, "TEAPOT_INTROSPECTION__CLIENT_SECRET_FILE"),
        ({"TEAPOT_LISTEN": "8000"}, "TEAPOT_LISTEN"),
        ({"TEAPOT_MONGODB__URL": "tea:hunter2@127.0.0.1"}, "TEAPOT_MONGODB__URL"),
        ({"TEAPOT_MONGODB__URL": None, "TEAPOT_MONGODB__DATABASE": None}, "TEAPOT_MONGODB__URL"),
        ({"TEAPOT_MILK__URLS": None}, "TEAPOT_MILK__URLS"),
        ({"TEAPOT_MILK__URLS": "http://127.0.0.1:8001"}, "TEAPOT_MILK__URLS"),
        ({"TEAPOT_TLS__CA_FILE": "absent.pem"}, "TEAPOT_TLS__CA_FILE"),
        ({"TEAPOT_TLS__KEY_FILE": __file__}, "CERTIFICATE_FILE"),
    ],
)
def test_a_mistake_stops_the_start_with_the_name_of_the_setting(monkeypatch, changes, named):
    with pytest.raises(SystemExit, match=named) as stop:
        load_with(monkeypatch, changes)
    assert "hunter2" not in str(stop.value)
