"""Building and compiling PyTensor's graphs, and the Ops that call the algebra from them."""
