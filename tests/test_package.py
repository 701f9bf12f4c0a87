import ast
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy.sparse.csgraph import connected_components

import mortglm
from mortglm.__main__ import main


def test_the_demonstration_shows_all_four_models(capsys):
    main()
    printed = capsys.readouterr().out
    for name in ("KannistoLogit", "PerksNLS", "LeeCarterPoisson", "LinearLink"):
        assert f"{name} Results" in printed
    assert "Comparison" in printed
    assert "Wald test" in printed
    assert "ConvergingTrend Results" in printed
    assert "Forecast life expectancy" in printed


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


def test_no_more_than_two_files_import_each_other_in_a_circle():
    root = Path(mortglm.__file__).parent
    files = list(root.rglob("*.py"))
    parts = (path.relative_to(root.parent).with_suffix("").parts for path in files)
    names = [".".join(path).removesuffix(".__init__") for path in parts]
    imports = np.zeros((len(names), len(names)))
    for row, path in zip(imports, files, strict=True):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            for item in node.names if isinstance(node, ast.ImportFrom) else ():
                module = f"{node.module}.{item.name}"
                module = module if module in names else node.module
                if module in names:
                    row[names.index(module)] = 1
    # The one exception, as in pyproject.toml: LifeTable.project imports forecast/ when called.
    in_forecast = [name.startswith("mortglm.forecast.") for name in names]
    imports[names.index("mortglm.tables.basis_mixin"), in_forecast] = 0
    circle = connected_components(imports, connection="strong")[1]
    assert imports.sum() > len(names)
    assert not [name for name, c in zip(names, circle, strict=True) if (circle == c).sum() > 2]
