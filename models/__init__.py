"""One short builder per problem. Each returns a plain, unsolved Pyomo model."""
