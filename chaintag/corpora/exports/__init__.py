"""Making sense of an annotation tool's records by their shape, whichever tool it was.

{"id": 7, "data": {"text": "We left Leeds."},                            the text         schema.py
 "annotations": [{"was_cancelled": false,                                is it labelled?  status.py
                  "result": [                                            the layer        layer.py
                      {"value": {"start": 8, "end": 13,                  a span           span_shape.py
                                 "text": "Leeds", "labels": ["LOC"]}}    what 8 counts    offsets.py
                  ]}]}
"""
