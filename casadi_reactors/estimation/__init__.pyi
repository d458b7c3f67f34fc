from ._geometric import geometric as geometric
