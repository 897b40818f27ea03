"""From an environment to a model, by one of three builders: a table, enumeration, or a grid."""
