import subprocess
import sys

from mortglm.__main__ import main


def test_the_demonstration_shows_all_four_models(capsys):
    main()
    printed = capsys.readouterr().out
    for name in ("KannistoLogit", "PerksNLS", "LeeCarterPoisson", "LinearLink"):
        assert f"{name} Results" in printed
    assert "Comparison" in printed
    assert "Wald test" in printed


def test_importing_does_not_load_matplotlib():
    code = "import sys, mortglm; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_the_bundled_data(denmark, canada):
    assert list(denmark.columns) == ["sex", "year", "age", "width", "deaths", "exposure"]
    assert len(denmark) == 2 * 39 * 100
    assert set(denmark.age[denmark.width == float("inf")]) == {99}
    first = denmark.query("year == 1974 and age == 0").set_index("sex").deaths
    assert first.to_dict() == {"female": 303, "male": 459}
    men = canada.query("sex == 'male'")
    assert (men.exposure - men.deaths).tolist() == [*men.exposure[1:], 1311]  # Doray's Table 1
