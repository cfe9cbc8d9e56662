"""The covariance of the effects as a PyTensor graph, in time that is linear in the rows."""
