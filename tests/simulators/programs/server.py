"""UM-Bridge's own server, held to the loopback interface."""

import functools
import socket

import umbridge
from aiohttp import web


class Forward(umbridge.Model):
    def get_input_sizes(self, config):
        return [2, 1]

    def get_output_sizes(self, config):
        return [1, 2]

    def __call__(self, parameters, config):
        (a, b), (c,) = parameters
        if a < 0:
            raise ValueError("a is negative")
        if a == 0:
            return [[float("nan")], [float("inf"), -float("inf")]]
        return [[config.get("gain", 1) * a * b + c], [a * c, b]]

    def block(self, row, column, parameters):
        (a, b), (c,) = parameters
        return [[[[b, a]], [[1]]], [[[c, 0], [0, 1]], [[a], [0]]]][row][column]

    def gradient(self, out_wrt, in_wrt, parameters, sens, config):
        columns = zip(*self.block(out_wrt, in_wrt, parameters), strict=True)
        return [sum(s * x for s, x in zip(sens, column, strict=True)) for column in columns]

    def apply_jacobian(self, out_wrt, in_wrt, parameters, vec, config):
        rows = self.block(out_wrt, in_wrt, parameters)
        return [sum(v * x for v, x in zip(vec, row, strict=True)) for row in rows]

    def supports_evaluate(self):
        return True

    def supports_gradient(self):
        return True

    def supports_apply_jacobian(self):
        return True


listener = socket.create_server(("127.0.0.1", 0))
print(listener.getsockname()[1], flush=True)
web.run_app = functools.partial(web.run_app, sock=listener, print=None)
umbridge.serve_models([Forward("forward")], port=None)
