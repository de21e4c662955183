import pytest

from teapot_cli._project import Project, read_project
from teapot_cli.errors import TeapotError

SHOP = """name = "shop"

[accounts]
ada = ["clerk"]
bob = []

[services.orders]
command = ["uvicorn", "orders:app", "--port", "${port}"]
env = { AUDIENCE = "${audience}", STOCK_URL = "${url:stock}", WORKERS = 2, DEBUG = true }
prefix = "/orders"

[services.stock]
command = ["node", "stock.js"]

[[requests]]
method = "get"
path = "/orders"
roles = ["clerk"]
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_project_as_it_is_saved_and_as_the_state_keeps_it(tmp_path, encoding):
    (file := tmp_path / "teapot.toml").write_text(SHOP + "json = { a = [1] }", encoding=encoding, newline="\r\n")
    project = read_project(file)
    [request] = project.requests
    assert (request.label, request.body, project.service_of(request)) == ("GET /orders", {"a": [1]}, "orders")
    assert [request.allows(who) for who in (*project.accounts.values(), None)] == [True, False, False]
    assert [project.services["orders"].env[name] for name in ("WORKERS", "DEBUG")] == ["2", "true"]
    assert (project.calls("orders"), project.calls("stock")) == (["stock"], [])
    assert Project.model_validate(project.model_dump(mode="json")) == project


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('name = "shop"', "", "name: is missing"),
        ('"shop"', '"master"', "name: master is Keycloak's own"),
        ('"shop"', "\u201cshop\u201d", "it holds a curly quote"),
        ('"shop"', '"shop"\nfile = "x"', "file: there is no such key"),
        ('"shop"', '"shop"\npolicy = "x.policy"', "policy: there is no file"),
        ('"shop"', '"shop"\ndemo = true', "demo: needs"),
        ('"shop"', "[" * 30 + "]" * 30, "nested more than 20 deep"),
        ("ada =", "Ada =", "accounts.Ada: an account's name"),
        ('ada = ["clerk"]', 'ada = ["../clerk"]', "accounts.ada.roles[1]: a role has"),
        ("prefix =", "prefx =", "services.orders.prefx: there is no such key; did you mean prefix?"),
        ('prefix = "/orders"', 'prefix = "/orders/*"', "services.orders.prefix[1]: must be a plain path"),
        ('prefix = "/orders"', 'prefix = "/auth/x"', "services.orders.prefix: the gateway answers /auth itself"),
        ('prefix = "/orders"', "", "one of them needs a prefix"),
        ('["node", "stock.js"]', '"node stock.js"', "services.stock.command: must be a list of words"),
        ('["node", "stock.js"]', "[]", "services.stock: needs either command"),
        ('"stock.js"]', '"stock.js"]\nprefix = "/Orders/"', "services.stock.prefix: /Orders/ is given twice"),
        ('"stock.js"]', '"stock.js"]\ncalls = ["bank"]', "services.stock.calls: there is no service bank"),
        ('"stock.js"]', '"stock.js"]\naudience = "teapot-page"', "services.stock.audience: another client"),
        ('"stock.js"]', '"stock.js"]\n[services.root]\ncommand = ["x"]', "services.root: Teapot uses this name"),
        ('"stock.js"]', '"stock.js"]\naudience = "security-admin-console"', "services.stock.audience: another client"),
        ('"stock.js"]', '"stock.js"]\naudience = "login-key"', "services.stock.audience: Teapot uses the name"),
        ("[services.stock]", '[services.a-b]\nmodule = "x"\n[services.a_b]\nmodule = "x"\n[services.stock]', "a_b"),
        ('path = "/orders"', 'path = "/orders"\njson = { a = nan }', "requests[1]: json: JSON has no nan"),
        ("${port}", "${PORT}", "services.orders.command: there is no placeholder ${PORT}"),
        ("${url:stock}", "${url:stok}", "services.orders.env.STOCK_URL: there is no placeholder"),
        ("${url:stock}", "${secret:../state.json}", "there is no placeholder"),
        ('path = "/orders"', 'path = "/ordersx"', "requests[1].path: no service's prefix covers"),
        ('path = "/orders"', 'path = "/orders/{id}"', "requests[1].path: must be a path that can be called"),
        ('path = "/orders"', 'path = "/orders x"', "requests[1].path: must be a path such as"),
        ('path = "/orders"', 'path = "/orders/%2e%2e/x"', "requests[1]: path: cannot have a segment"),
        ('path = "/orders"', 'path = "/orders"\nprefix = "/"', "requests[1].prefix: must be /orders"),
        ('path = "/orders"', 'path = "/orders"\npublic = true', "requests[1]: a public request cannot need roles"),
        ('path = "/orders"', 'path = "/orders"\nservice = "bank"', "requests[1].service: there is no service bank"),
        ('path = "/orders"', 'path = "/orders"\nservice = "orders"', "nobody would enforce this request's roles"),
        ("[[requests]]", "[requests]", "requests: must be a list"),
    ],
)
def test_a_mistake_gets_one_line_with_its_key(tmp_path, old, new, cause):
    (file := tmp_path / "teapot.toml").write_text(SHOP.replace(old, new, 1))
    with pytest.raises(TeapotError) as raised:
        read_project(file)
    [line] = str(raised.value).splitlines()
    assert line.startswith(str(file)) and cause in line
