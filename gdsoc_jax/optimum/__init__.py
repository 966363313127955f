"""Each scenario's optimum: integration, stage derivatives, condensing and the batched optimizer."""
