"""Builds real FMUs of the mass on a spring in spring.c."""

import re
import shutil
import subprocess
import zipfile
from pathlib import Path

import pytest

# Name, value reference, attributes, attributes of the type.
_PARAMETER = 'causality="parameter" variability="fixed"'
_REALS = [
    ("x", 0, 'causality="output"', ""),
    ("body.v", 1, "", ""),
    ("der(x)", 2, "", 'derivative="{x}"'),
    ("der(body.v)", 3, "", 'derivative="{v}"'),
    ("k", 4, _PARAMETER, 'start="1"'),
    ("c", 5, _PARAMETER, 'start="1"'),
    ("push", 6, _PARAMETER, 'start="0"'),
    ("x0", 7, _PARAMETER, 'start="1"'),
    ("v0", 8, _PARAMETER, 'start="0"'),
]
_EXPERIMENT = '<DefaultExperiment startTime="0" stopTime="5" stepSize="0.05" tolerance="1e-8"/>'


def _fmi2(kind):
    variables = "".join(
        f'<ScalarVariable name="{name}" valueReference="{reference}" {outer}>'
        f"<Real {inner.format(x=1, v=2)}/></ScalarVariable>"
        for name, reference, outer, inner in _REALS
    )
    return f"""<fmiModelDescription fmiVersion="2.0" modelName="spring" guid="spring">
      <{kind} modelIdentifier="spring"/>{_EXPERIMENT}
      <ModelVariables>{variables}
        <ScalarVariable name="fault" valueReference="9" {_PARAMETER}><Integer start="0"/>
        </ScalarVariable>
      </ModelVariables>
      <ModelStructure><Outputs><Unknown index="1"/></Outputs>
        <Derivatives><Unknown index="3"/><Unknown index="4"/></Derivatives>
      </ModelStructure></fmiModelDescription>"""


def _fmi3(kind):
    variables = "".join(
        f'<Float64 name="{name}" valueReference="{reference}" {outer} {inner.format(x=0, v=1)}/>'
        for name, reference, outer, inner in _REALS
    )
    pair = '<Dimension start="2"/></Float64>'
    return f"""<fmiModelDescription fmiVersion="3.0" modelName="spring" instantiationToken="spring">
      <{kind} modelIdentifier="spring"/>{_EXPERIMENT}
      <ModelVariables>{variables}
        <Int32 name="fault" valueReference="9" {_PARAMETER} start="0"/>
        <Float64 name="state" valueReference="10" causality="output">{pair}
        <Float64 name="start" valueReference="11" {_PARAMETER} start="1 0">{pair}
        <Float64 name="time" valueReference="12" causality="independent"/>
      </ModelVariables>
      <ModelStructure><Output valueReference="0"/><Output valueReference="10"/>
        <ContinuousStateDerivative valueReference="2"/>
        <ContinuousStateDerivative valueReference="3"/>
      </ModelStructure></fmiModelDescription>"""


def build_fmu(folder, version=2, kind="CoSimulation"):
    """The path of a new FMU in `folder`. `kind` may also be "ModelExchange".

    Its parameters are k, c, push, x0, v0 and fault, and its signals x and body.v.
    Skips the test where gcc or FMPy is missing.
    """
    fmpy = pytest.importorskip("fmpy")
    if shutil.which("gcc") is None:
        pytest.skip("needs gcc")
    library = Path(folder, f"spring{version}{fmpy.sharedLibraryExtension}")
    headers, source = Path(fmpy.__file__).with_name("c-code"), Path(__file__).with_name("spring.c")
    # The standard wants every function exported, so those that the spring lacks report an error.
    declared = re.findall(r"TYPE\s+(fmi\d\w+);", (headers / f"fmi{version}Functions.h").read_text())
    rest = "".join(f"__attribute__((weak)) int {name}() {{ return 3; }}\n" for name in declared)
    flags = ["-shared", "-fPIC", f"-DFMI={version}", f"-I{headers}"]
    subprocess.run(
        ["gcc", *flags, source, "-xc", "-", "-o", library], input=rest.encode(), check=True
    )
    platform = fmpy.platform if version == 2 else fmpy.platform_tuple
    path = Path(folder, f"spring{version}{kind}.fmu")
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("modelDescription.xml", (_fmi2 if version == 2 else _fmi3)(kind))
        archive.write(library, f"binaries/{platform}/spring{library.suffix}")
    library.unlink()
    return path
