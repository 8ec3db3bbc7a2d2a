"""The rational Krylov strategy: its poles, its space, its error bound and its iteration."""
