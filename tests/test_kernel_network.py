"""The network that design problems change: its records and derivatives agree with its times."""

import numpy as np
import pandas as pd
import pytest

import roadopt
from roadopt.formulations.assignment.setting import Setting
from roadopt.solvers.assignment.network import KernelNetwork
from roadopt.solvers.equilibrium.curves import set_flows
from roadopt.solvers.equilibrium.kernel import Kernel

CURVES = ["bpr", "piecewise", "conical", "akcelik", "davidson"]


def triangle(**columns):
    links = {"from": [1, 1, 2], "to": [3, 2, 3], "capacity": [10.0, 20, 15], "free_flow_time": [6.0, 2, 3]}
    nodes = pd.DataFrame({"node": [2], "passing_time": [1.0], "capacity": [40.0]})
    demand = pd.DataFrame({"origin": [1], "destination": [3], "trips": [20.0], "exponential_rate": [0.01]})
    return roadopt.Instance(pd.DataFrame(links | {"power": [4, 2.5, 1]} | columns), demand, nodes)


@pytest.mark.parametrize("node_curve", ["power", "queue"])
@pytest.mark.parametrize("curve", CURVES)
def test_records_and_derivatives_agree_with_times(curve, node_curve):
    random, step = np.random.default_rng(0), 1e-5
    added, weight = random.uniform(-2, 5, 4), random.uniform(0.5, 1.1, 3)
    plain = KernelNetwork(triangle(preload=[1.0, 0, 2]), Setting(curve=curve, node_curve=node_curve))
    network, flow, perceived = plain.changed(added, weight), random.uniform(4, 6, 5), np.append(weight, 1)

    def by_flow(function):
        return pytest.approx((function(flow + step) - function(flow - step)) / (2 * step), rel=1e-5, abs=1e-8)

    assert network.slopes(flow) == by_flow(network.times)
    wider, narrower = (plain.changed(added + change, weight).times(flow) for change in (step, -step))
    assert network.by_capacity(flow) == pytest.approx((wider - narrower) / (2 * step), rel=1e-5, abs=1e-8)

    kernel = plain.start(Kernel, 1)

    def costs(flow):
        set_flows(kernel.links, kernel.kinks, flow[None])
        return kernel.time

    network.apply(kernel)
    assert costs(flow) == by_flow(network.integrals)
    by_time, by_slope, constant = random.random((3, 5))
    network.apply(kernel, network.records(by_time, by_slope, constant))
    varying = by_time * network.times(flow) + by_slope * flow * network.slopes(flow)
    assert costs(flow)[:4] == pytest.approx(constant[:4] + perceived * varying[:4])
    assert kernel.links["slope"].copy() == by_flow(costs)


def test_a_site_without_capacity_opens_when_it_gets_some():
    empty = KernelNetwork(triangle(capacity=[10, 0, 15], expand_cost=1.0), Setting())
    kernel, flows = empty.start(Kernel, 1), []
    for added in ([0, 20, 0, 0], [0, 0, 0, 0], [0, 20, 0, -40]):
        network = empty.changed(np.array(added, dtype=float))
        network.apply(kernel)
        kernel.surcharge[:] = network.surcharge
        kernel.solve(1e-12)
        flows.append(kernel.flow)
        assert network.node_flows(kernel.flow)[0] == pytest.approx(kernel.flow[3])
    assert flows[0][:3] == pytest.approx(roadopt.assign(triangle(), progress=False).links["flow"].to_numpy())
    assert flows[0][1] > flows[1][1] == flows[2][1] == 0
