"""A small prediction service: python examples/service.py MODEL [PORT]

POST a JSON object or string, and it answers with the label, the probabilities, the threshold and
the reasons. A row that the model has a doubt about, such as one with a misspelt key, is refused.
"""

import json
import sys
import warnings
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import streamhash as sh


def as_written(label):
    """A label that is a number is a float, and a client expects 1 and not 1.0."""
    return int(label) if isinstance(label, float) and label.is_integer() else label


def answer_for(model, row):
    # These methods never take a text for a path, and any thread may call them.
    chances = model.predict_proba_one(row)
    return {
        "label": as_written(model.predict_one(row)),
        "probabilities": {as_written(label): chance for label, chance in chances.items()},
        "threshold": model.threshold,
        "reasons": model.explain(row)[:3],
    }


def make_server(model, port):
    warnings.simplefilter("error", sh.StreamHashWarning)

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            try:
                row = json.loads(self.rfile.read(int(self.headers["Content-Length"] or 0)))
                status, answer = 200, answer_for(model, row)
            except (ValueError, sh.StreamHashError, sh.StreamHashWarning) as error:
                status, answer = 400, {"error": str(error)}
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps(answer).encode())

    return ThreadingHTTPServer(("127.0.0.1", port), Handler)


if __name__ == "__main__":
    port = int(sys.argv[2]) if sys.argv[2:] else 8000
    make_server(sh.load_model(sys.argv[1]), port).serve_forever()
