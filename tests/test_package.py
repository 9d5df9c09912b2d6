import subprocess
import sys

import htjax as ht


def python(code):
    return subprocess.run(
        [sys.executable, "-c", code], check=True, capture_output=True, text=True
    ).stdout


def test_the_library_changes_no_setting_and_imports_no_plotting_table_or_cluster_library():
    printed = python(
        "import os, sys, jax; before = dict(os.environ), dict(jax.config.values)\n"
        "from htjax import *\n"
        "print(before[0] == os.environ, before[1].items() <= jax.config.values.items())\n"
        "print(*{'matplotlib', 'pandas', 'xarray', 'rich', 'distributed'} & set(sys.modules))"
    )
    assert printed.split() == ["True", "True"]


def test_help_and_usage_errors_do_not_wait_for_jax():
    printed = python(
        "import sys; from htjax.cli.main import main; main(['--help'])\n"
        "main(['tune', '--help']); main(['run', '--gama', '1']); print('numpy' in sys.modules)"
    )
    assert "paper" in printed
    assert "at most 256 draws" in printed
    assert printed.endswith("False\n")


def test_everything_exported_is_documented():
    assert [name for name in ht.__all__ if not getattr(ht, name).__doc__] == []
