"""A small prediction service: python examples/service.py MODEL [PORT]

POST a JSON object or string, and it answers with the label, the probabilities and the reasons.
"""

import json
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import streamhash as sh


def make_server(model, port):
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            try:
                row = json.loads(self.rfile.read(int(self.headers["Content-Length"] or 0)))
                # These methods never take a text for a path, and any thread may call them.
                status = 200
                answer = {
                    "label": model.predict_one(row),
                    "probabilities": model.predict_proba_one(row),
                    "reasons": model.explain(row)[:3],
                }
            except (ValueError, sh.StreamHashError) as error:
                status, answer = 400, {"error": str(error)}
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps(answer).encode())

    return ThreadingHTTPServer(("127.0.0.1", port), Handler)


if __name__ == "__main__":
    make_server(
        sh.load_model(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 8000
    ).serve_forever()
