from ._cases import topic_benchmarks

globals().update(topic_benchmarks(__name__))
