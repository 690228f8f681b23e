"""Run by the peer's own interpreter: POT on two densities. For each blur, a midway density; then the cost."""

import sys
import time

import numpy as np
import ot

given = np.load(sys.argv[1])
ends, results = given["ends"] / given["ends"].sum(axis=(1, 2), keepdims=True), {"middles": [], "seconds": []}
for blur in given["blurs"]:
    started = time.perf_counter()
    middle = ot.bregman.convolutional_barycenter2d(ends, blur, stopThr=1e-6, numItermax=2000, stabThr=1e-300)
    results["seconds"].append(time.perf_counter() - started)
    results["middles"].append(middle / middle.mean())

# The barycentre gives no cost. The network simplex does, on the cells that hold all but a thousandth of the mass.
started = time.perf_counter()
places = np.stack(np.meshgrid(given["x"], given["x"], indexing="ij"), axis=-1)
a, b = (end > 1e-3 * end.max() for end in ends)
cost = ot.emd2(
    ends[0][a] / ends[0][a].sum(), ends[1][b] / ends[1][b].sum(), ot.dist(places[a], places[b]) / 2, numItermax=10**8
)
np.savez(sys.argv[2], cost=cost, cost_seconds=time.perf_counter() - started, **results)
