"""A small study, and a script that runs it as one of several processes on this machine."""

import socket
import sys

import jax
import jax.numpy as jnp

import jaxssm as ssm
from jaxssm._batch.executor import Chunks

if __name__ == "__main__":
    folder, port, devices, processes, rank = sys.argv[1], *map(int, sys.argv[2:])
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", devices)
    if processes > 1:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address,
            processes,
            rank,
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )

KEY = jax.random.key(0)
MODEL = ssm.RandomEffects(0.0, 2.0)


def mean_square(data):
    return {"noise_var": jnp.mean(data.y**2)}


def small_study(replicates=21, **options):
    return ssm.study(MODEL, KEY, 50, replicates=replicates, estimator=mean_square, **options)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


if __name__ == "__main__":
    mesh = jax.make_mesh((2, 2), ("rows", "columns"))
    ssm.save(f"{folder}/{rank}.npz", small_study(mesh=mesh, checkpoint=f"{folder}/checkpoint.npz"))
    if processes == 1:
        with jax.set_mesh(mesh):
            assert small_study(mesh=mesh).failures == 0
        executed_on, execute = set(), Chunks._execute

        def watched(self, work, *rest):
            executed_on.update(jax.tree.leaves(work())[0].devices())
            return execute(self, work, *rest)

        Chunks._execute = watched
        with jax.default_device(jax.devices()[2]):
            assert small_study().estimates["noise_var"].devices() == {jax.devices()[2]}
        assert executed_on == {jax.devices()[2]}
