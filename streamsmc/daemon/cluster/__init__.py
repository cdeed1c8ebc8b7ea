"""Several daemons that share one config, each with some of its streams: docs/cluster.md."""
