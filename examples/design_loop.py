"""Size a rod by gradient descent through `propagate`. The rod is illustrative."""

import jax

import jaxuq as uq


def cost(area, load):
    """Material, plus a penalty that grows with the square of the stress."""
    return area + (load / area) ** 2


@jax.jit
@jax.value_and_grad
def expected_cost(area):
    inputs = uq.Inputs(area=area, load=uq.Gumbel(mean=2.0, sd=0.5))
    # One key for every step, so that the optimizer sees a smooth function.
    return uq.propagate(cost, inputs, key=jax.random.key(0), num_samples=2**14).mean


area = 3.0
for _ in range(30):
    value, slope = expected_cost(area)
    area -= 0.5 * float(slope)

print(f"best area {area:.3f}, at an expected cost of {value:.3f}")
print(f"exactly   {(2 * (2.0**2 + 0.5**2)) ** (1 / 3):.3f}")
