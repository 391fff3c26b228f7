"""Builds real FMUs of the mass on a spring in spring.c, and of the tank in tank.c."""

import re
import shutil
import subprocess
import sys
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


_UNITS = """<UnitDefinitions><Unit name="m"><DisplayUnit name="ft" factor="3.280839895"/></Unit>
  <Unit name="s"><DisplayUnit name="min" factor="0.016666666666666666"/></Unit></UnitDefinitions>"""
_ITEMS = '<Item name="slow" value="1"/><Item name="fast" value="4"/>'
# Name, value reference, type in FMI 3, attributes, attributes of the type.
_TANK = [
    ("level", 0, "Float64", 'causality="output" initial="exact"', 'start="0" unit="m"'),
    ("der(level)", 1, "Float64", "", 'derivative="{level}"'),
    ("inflow", 2, "Float64", 'causality="input"', 'start="0" declaredType="Flow"'),
    ("end", 3, "Float64", _PARAMETER, 'start="1e9" unit="s" displayUnit="min"'),
    ("events", 4, "Float64", 'causality="output" variability="discrete"', ""),
    ("instances", 5, "Float64", 'variability="discrete"', ""),
    ("mode", 7, "Enumeration", _PARAMETER, 'start="1" declaredType="Mode"'),
    ("label", 8, "String", _PARAMETER, ""),
    ("stop", 9, "Float64", _PARAMETER, 'start="1e9"'),
]


def _tank2(interface):
    variables = "".join(
        f'<ScalarVariable name="{name}" valueReference="{reference}" {outer}>'
        f"<{kind.replace('Float64', 'Real')} {inner.format(level=1)}/></ScalarVariable>"
        for name, reference, kind, outer, inner in _TANK
    )
    return f"""<fmiModelDescription fmiVersion="2.0" modelName="tank" guid="tank">
      {interface}{_UNITS}
      <TypeDefinitions><SimpleType name="Flow"><Real min="-2" max="2"/></SimpleType>
        <SimpleType name="Mode"><Enumeration>{_ITEMS}</Enumeration></SimpleType></TypeDefinitions>
      <ModelVariables>{variables}</ModelVariables>
      <ModelStructure><Derivatives><Unknown index="2"/></Derivatives></ModelStructure>
    </fmiModelDescription>"""


def _tank3(interface):
    alias, two = '<Alias name="level_ft" displayUnit="ft"/>', '<Dimension start="2"/>'
    variables = "".join(
        f'<{kind} name="{name}" valueReference="{reference}" {outer} {inner.format(level=0)}>'
        f"{alias * (name == 'level')}</{kind}>"
        for name, reference, kind, outer, inner in _TANK
    )
    return f"""<fmiModelDescription fmiVersion="3.0" modelName="tank" instantiationToken="tank">
      {interface}{_UNITS}
      <TypeDefinitions><Float64Type name="Flow" min="-2" max="2"/>
        <EnumerationType name="Mode">{_ITEMS}</EnumerationType></TypeDefinitions>
      <ModelVariables>{variables}
        <UInt8 name="byte" valueReference="6" {_PARAMETER} start="0" max="100"/>
        <Float64 name="feed" valueReference="10" causality="input" start="0 0">{two}</Float64>
        <Float64 name="A" valueReference="11" {_PARAMETER} start="1 2 3 4">{two * 2}</Float64>
      </ModelVariables>
      <ModelStructure><ContinuousStateDerivative valueReference="1"/></ModelStructure>
    </fmiModelDescription>"""


def build_fmu(folder, version=2, kind="CoSimulation"):
    """The path of a new FMU of the spring in `folder`. `kind` may also be "ModelExchange".

    Its parameters are k, c, push, x0, v0 and fault, and its signals x and body.v.
    """
    return _build(folder, "spring", version, kind, (_fmi2 if version == 2 else _fmi3)(kind))


def build_tank(folder, version, kind="CoSimulation", once=False, attributes=""):
    """The path of a new FMU of the tank. Its library stays loaded, as C++ libraries often do."""
    flag = f'canBeInstantiatedOnlyOncePerProcess="{str(once).lower()}" {attributes}'
    description = (_tank2 if version == 2 else _tank3)(f'<{kind} modelIdentifier="tank" {flag}/>')
    linking = ["-Wl,-z,nodelete"] if sys.platform == "linux" else []
    return _build(folder, "tank", version, kind, description, linking)


def _build(folder, name, version, kind, description, linking=()):
    """Skips the test where gcc or FMPy is missing."""
    fmpy = pytest.importorskip("fmpy")
    if shutil.which("gcc") is None:
        pytest.skip("needs gcc")
    library = Path(folder, f"{name}{version}{fmpy.sharedLibraryExtension}")
    headers, source = Path(fmpy.__file__).with_name("c-code"), Path(__file__).with_name(f"{name}.c")
    # The standard wants every function exported, so those that the model lacks report an error.
    declared = re.findall(r"TYPE\s+(fmi\d\w+);", (headers / f"fmi{version}Functions.h").read_text())
    rest = "".join(f"__attribute__((weak)) int {call}() {{ return 3; }}\n" for call in declared)
    flags = ["-shared", "-fPIC", f"-DFMI={version}", f"-I{headers}", *linking]
    subprocess.run(
        ["gcc", *flags, source, "-xc", "-", "-o", library], input=rest.encode(), check=True
    )
    platform = fmpy.platform if version == 2 else fmpy.platform_tuple
    path = Path(folder, f"{name}{version}{kind}.fmu")
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("modelDescription.xml", description)
        archive.write(library, f"binaries/{platform}/{name}{library.suffix}")
    library.unlink()
    return path
