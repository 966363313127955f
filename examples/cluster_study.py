"""One study over several processes. Start the same program in each; alone, it runs locally."""

import argparse

import jax

import gdsoc_jax as gd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cluster", action="store_true", help="under Slurm or Open MPI")
parser.add_argument("--join", nargs=3, metavar=("ADDRESS", "PROCESSES", "RANK"))
parser.add_argument("--store", help="a folder that every process can reach")
parser.add_argument("-n", type=int, default=2000)
options = parser.parse_args()

# This must come before any other use of JAX.
if options.cluster:
    jax.distributed.initialize()
elif options.join:
    address, processes, rank = options.join
    jax.distributed.initialize(address, int(processes), int(rank), coordinator_bind_address=address)

process = gd.processes.fed_batch()
ranges = dict.fromkeys(["cA0", "cB0", "V0", "k1", "k2"], 0.1)
optima = gd.optimize(process, gd.sample(process, ranges, options.n, seed=0), store=options.store)
law = gd.design(optima, "constant")
if jax.process_index() == 0:
    print(law)
