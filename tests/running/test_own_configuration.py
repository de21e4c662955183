"""A user's own configuration, beside the running ones."""

from tests.support import teapot


def test_one_file_runs_on_a_free_port_and_a_broken_one_stops_only_itself(system, tmp_path):
    def run(*arguments):
        return teapot(*arguments, data_dir=system.folder.path)

    mine, broken = tmp_path / "Mine.toml", tmp_path / "broken.toml"
    mine.write_text('extends = "client"\n[gateway.login]\ncookie_name = "my_own"')
    broken.write_text('extends = "none"\n[gateway]\nlogn = 1')
    try:
        started = run("up", broken, mine)
        assert started.returncode == 1 and "logn: there is no such setting" in started.stderr
        assert system.url("mine") in started.stdout
        assert not any(name.startswith("broken/") for name in system.pids())

        mine.write_text("extends = ")
        assert "not valid TOML" in run("restart", "mine").stderr
        assert run("token", "user").returncode == 0
        headers = system.credentials("mine", "user")
        with system.http(headers=headers) as http:
            assert headers["Cookie"].startswith("my_own=")
            assert http.get(f"{system.url('mine')}/api/teas").status_code == 200

        assert run("down", "mine").stdout == "Stopped mine.\n"
        assert {name.partition("/")[0] for name in system.pids()} & {"mine", "client"} == {"client"}
        assert "mine is not running" in run("down", "mine").stderr
    finally:
        system.remove("mine", "broken")
