import pytest

import dynopt as dy


@pytest.fixture(scope="session")
def hodgkin_huxley():
    return dy.Flow(
        {
            "V": "I - 120*m^3*h*(V - 115) - 36*n^4*(V + 12) - 0.3*(V - 10.599)",
            "m": "0.1*(25 - V)/(exp((25 - V)/10) - 1)*(1 - m) - 4*exp(-V/18)*m",
            "h": "0.07*exp(-V/20)*(1 - h) - h/(exp((30 - V)/10) + 1)",
            "n": "0.01*(10 - V)/(exp((10 - V)/10) - 1)*(1 - n) - 0.125*exp(-V/80)*n",
        },
        params={"I": 0},
    )
