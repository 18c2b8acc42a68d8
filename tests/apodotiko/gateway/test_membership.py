from apodotiko.gateway.membership import read_standing, reporting


def test_asking_how_a_site_stands_makes_no_file(tmp_path):
    assert read_standing(tmp_path).state == "stopped"
    assert not list(tmp_path.iterdir())


def test_a_report_counts_only_while_its_agent_lives(tmp_path):
    with reporting(tmp_path) as report:
        report("connected", "to the gateway")
        assert read_standing(tmp_path).state == "connected"
    assert read_standing(tmp_path).state == "stopped"
