"""A UM-Bridge server that adds up its inputs, held to the loopback interface."""

import functools
import socket

import umbridge
from aiohttp import web


class Total(umbridge.Model):
    def get_input_sizes(self, config):
        return [config["size"]]

    def get_output_sizes(self, config):
        return [1]

    def __call__(self, parameters, config):
        return [[sum(parameters[0])]]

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
