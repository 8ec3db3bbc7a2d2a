"""From UFL forms to pencils and loads. The only modules that import DOLFINx."""
