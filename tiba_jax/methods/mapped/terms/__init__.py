"""The integrals of an equation on a mapped grid."""
