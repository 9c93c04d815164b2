"""Settings of the manual's site. Its root is the repository, so that the pages' links also work as plain files."""

import msscreen

project = "msscreen"
release = msscreen.__version__
root_doc = "docs/index"
include_patterns = ["README.md", "CHANGELOG.md", "datasets/README.md", "docs/**"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_member_order = "bysource"
autodoc_default_options = {
    "members": True,
    # Members are inherited from msscreen's own classes alone.
    "inherited-members": "GenericLikelihoodModel, LikelihoodModel, LikelihoodModelResults, BaseException, tuple",
}
napoleon_google_docstring = False
napoleon_use_rtype = False  # or "(subjects,)" would be taken for a link
add_module_names = False
html_theme = "furo"
html_show_copyright = False
