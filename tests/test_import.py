import subprocess
import sys


def test_importing_changes_nothing():
    script = (
        "import sys, jax, jaxms; from jax._src import xla_bridge;"
        "assert not jax.config.jax_enable_x64 and not xla_bridge.backends_are_initialized();"
        "assert not {'blackjax', 'arviz', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_importing_loads_nothing_heavy_and_every_name_is_there():
    script = (
        "import sys, jaxms; assert not {'jax', 'pandas', 'numpy'} & set(sys.modules);"
        "[getattr(jaxms, name) for name in (*jaxms.__all__, '__version__')];"
        "import jax; from jax._src import xla_bridge;"
        "assert not jax.config.jax_enable_x64 and not xla_bridge.backends_are_initialized()"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
