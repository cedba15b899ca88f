#!/bin/sh
# Build the environment that ORIGIN 3.2 needs, in the folder given: origin_env.sh FOLDER
# ORIGIN does not import beside today's photutils, and these versions need Python 3.11 (set PYTHON to choose one).
set -eu
folder=${1:?usage: origin_env.sh FOLDER}
"${PYTHON:-python3.11}" -m venv "$folder"
"$folder/bin/python" -m pip install --quiet \
    muse-origin==3.2 mpdaf==3.6 numpy==1.23.5 scipy==1.11.4 astropy==5.3.4 photutils==1.8.0 \
    matplotlib==3.7.5 scikit-image==0.21.0 "setuptools<70"
"$folder/bin/python" -c "import muse_origin; print('ORIGIN', muse_origin.__version__, 'is ready')"
