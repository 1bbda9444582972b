"""From a site's outline to triangles, and from a plan to layers."""
