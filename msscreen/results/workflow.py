from msscreen.results.toolbox import Toolbox


class PanelResults(Toolbox):
    pass
