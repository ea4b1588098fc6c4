from tests.test_native import run_python

REPLICATED_INPUTS = """
import jax, numpy as np, jaxlens as jl
from jax.sharding import Mesh, PartitionSpec as P
from tests.oracles import relative_error, smooth_potential, white_alm
jax.config.update("jax_enable_x64", True)
rng, grid = np.random.default_rng(0), jl.grids.healpix(4)
skies, potential = white_alm(rng, 8, 2, batch=(4,)), smooth_potential(rng, 4, 0.1)

def losses(skies, potential):
    return (jl.lens(skies, jl.deflection(potential, grid), spin=2) ** 3).sum((1, 2))

mesh = Mesh(jax.devices(), ("skies",))
sharded = jax.shard_map(losses, mesh=mesh, in_specs=(P("skies"), P()), out_specs=P("skies"))
results = [
    jax.jit(jax.value_and_grad(lambda *x: f(*x).sum(), (0, 1)))(skies, potential)
    for f in (sharded, losses)
]
print(mesh.size, max(jax.tree.leaves(jax.tree.map(relative_error, *results))) < 1e-12)
"""


def test_shard_map_sums_the_cotangent_of_a_replicated_potential():
    result = run_python(REPLICATED_INPUTS, JAX_NUM_CPU_DEVICES="2")
    assert result.stdout.split() == ["2", "True"], result.stderr
