"""A UM-Bridge server that adds up its inputs, held to the loopback interface."""

import functools
import random
import socket

import umbridge
from aiohttp import web


class Total(umbridge.Model):
    def get_input_sizes(self, config):
        return [config["size"]]

    def get_output_sizes(self, config):
        return [1]

    def __call__(self, parameters, config):
        values = list(parameters[0])
        if "noise_sd" in config:  # The last value is then a seed.
            values[-1] = random.Random(int(values[-1])).gauss(0, config["noise_sd"])
        return [[sum(values)]]

    def gradient(self, out_wrt, in_wrt, parameters, sens, config):
        return [sens[0]] * config["size"]

    def supports_evaluate(self):
        return True

    def supports_gradient(self):
        return True


listener = socket.create_server(("127.0.0.1", 0))
print(listener.getsockname()[1], flush=True)
web.run_app = functools.partial(web.run_app, sock=listener, print=None)
umbridge.serve_models([Total("total")], port=None)
