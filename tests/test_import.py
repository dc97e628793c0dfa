import subprocess
import sys


def test_importing_changes_nothing():
    script = (
        "import sys, jax, jaxms; from jax._src import xla_bridge;"
        "assert not jax.config.jax_enable_x64 and not xla_bridge.backends_are_initialized();"
        "assert not {'blackjax', 'arviz', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
