"""The limit of any analysis: its model alone, on points that are already in the cache."""

from concurrent.futures import ThreadPoolExecutor


def bare_model(problem_name, evaluations):
    """On as many threads as jaxuq uses, with the same compiler options and rewriting."""
    import jax

    import jaxuq as uq
    from jaxuq.kernels import hot_jit
    from jaxuq.rewriting import vectorized
    from jaxuq.runtime._compiler_options import num_threads, on_cpu

    problem = getattr(uq.problems, problem_name)()
    chunk, threads = (2**11, num_threads()) if on_cpu() else (2**18, 1)
    keys = jax.random.split(jax.random.key(0), len(problem.inputs))
    # Two chunks take turns, so that the compiler cannot lift the model out of the loop.
    points = {
        name: problem.inputs[name].sample(key, (2, chunk))
        for name, key in zip(problem.inputs, keys, strict=True)
    }
    model = jax.vmap(vectorized(lambda x: problem.model(**x)))

    @hot_jit
    def total(points):
        def add(k, sums):
            return sums + model({name: x[k % 2] for name, x in points.items()})

        steps = max(round(evaluations / chunk / threads), 1)
        return jax.lax.fori_loop(0, steps, add, jax.numpy.zeros(chunk)).sum()

    pool = ThreadPoolExecutor(threads)
    return lambda seed: sum(pool.map(lambda _: float(total(points)), range(threads)))
