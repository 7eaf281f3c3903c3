"""The data sets of R's packages."""

import numpy as np
import pandas as pd

from pymcglm.rcompat.bridge import RSession


def package_data(session: RSession, source: str) -> pd.DataFrame:
    package, name = source.split("::")
    return pd.DataFrame(
        {
            name: pd.Categorical.from_codes(np.array(own["values"], int) - 1, own["levels"])
            if own["levels"]
            else own["values"]
            for name, own in session.call("package_data", name, package).items()
        }
    )
