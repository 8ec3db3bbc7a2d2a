"""The solvers of K + σM and of M: routes, KSPs, their options and their memory."""
