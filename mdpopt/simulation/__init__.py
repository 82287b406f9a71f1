"""Sample paths of any policy, and estimates from them."""
