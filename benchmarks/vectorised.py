"""Compile the hot kernels afresh, and count the vector arithmetic in their innermost loops.

The exit status is 1 if a kernel that passes over samples or tables allocates, or has a scalar
loop that is not known of. A loop is scalar if over a quarter of its arithmetic is.
"""

import argparse
import os
import platform
import re
import sys
import tempfile

import numpy as np
from scipy.sparse.csgraph import connected_components

# The kernels that pass over samples or tables, and how many scalar loops each is known to have.
SCALAR_LOOPS = {
    "steps.sum_steps": 0,
    "samples.sum_runs": 0,
    "tables.sum_blocks": 0,
    "tables.sum_grids": 0,
    # A free cosmology is looked up host by host, and LLVM splits the set-up of the points in two.
    "hosts.sum_hosts": 3,
    "distance_kernel.fold": 0,
    "pe_likelihood.project": 0,
    "pe_likelihood.weigh_polarisations": 0,
}

_X86 = r"v?(?:add|sub|mul|div|sqrt|max|min|cmp\w*|fn?m(?:add|sub)\d+)"
_ARM = r"f(?:add|sub|mul|div|sqrt|max|min|cm\w+|ml[as]|n?m(?:add|sub))"
VECTOR = re.compile(rf"{_X86}p[sd]\s|{_ARM}\s+v\d+\.")
SCALAR = re.compile(rf"{_X86}s[sd]\s|{_ARM}\s+[sd]\d+")
CALL = re.compile(r"(?:callq?|blr?)\s")
NO_FALL_THROUGH = re.compile(r"(?:jmpq?|b|retq?|ud2)(?:\s|$)")
WIDTHS = {"%zmm": 512, "%ymm": 256, "%xmm": 128, ".4s": 128, ".2d": 128}


def compile_kernels():
    """Use every engine and model once, and give the compiled kernels by name."""
    from numba.core.dispatcher import Dispatcher
    from speed import workload

    events = workload.simulate_events(12, 5000, seed=1)
    for engine in ("samples", "tables"):
        for model in workload.MODELS:
            analysis = workload.analysis(events, engine, model)
            analysis.log_likelihood(workload.batches(analysis.parameter_names, 200)[0])
    # A depth of its own sends an event through the kernel that sums cell by cell.
    workload.analysis(workload.with_depths(events), "tables").log_likelihood([[70, 110, 100]])
    return {
        f"{name.split('.')[-1]}.{kernel.__name__}": kernel
        for name, module in sorted(sys.modules.items())
        if name.startswith("fastsiren.kernels.")
        for kernel in vars(module).values()
        if isinstance(kernel, Dispatcher)
        and kernel.__module__ == name
        and kernel.signatures
        and not kernel.targetoptions.get("forceinline")
    }


def own_assembly(kernel):
    """The kernel's own function, without Numba's wrappers."""
    signature = kernel.signatures[0]
    name = kernel.overloads[signature].fndesc.mangled_name
    return kernel.inspect_asm(signature).split(f"\n{name}:")[1].split(".Lfunc_end")[0]


def basic_blocks(assembly):
    """The instructions of each block, and the matrix of jumps between blocks."""
    blocks, numbers = [[]], {}
    for line in map(str.strip, assembly.splitlines()):
        if line.startswith(".LBB"):
            numbers[line.split(":")[0]] = len(blocks)
            blocks.append([])
        elif line and not line.startswith((".", "#", "//")):
            blocks[-1].append(line)
            if ".LBB" in line:
                blocks.append([])
    jumps = np.zeros((len(blocks), len(blocks)), bool)
    for number, block in enumerate(blocks):
        last = block[-1] if block else ""
        for label in re.findall(r"\.LBB\w+", last):
            jumps[number, numbers[label]] = True
        if number + 1 < len(blocks) and not NO_FALL_THROUGH.match(last):
            jumps[number, number + 1] = True
    return blocks, jumps


def innermost_loops(jumps, among):
    """Each loop that holds no other, as the numbers of its blocks."""
    count, labels = connected_components(jumps[np.ix_(among, among)], connection="strong")
    loops = []
    for label in range(count):
        loop = among[labels == label]
        if len(loop) > 1 or jumps[loop[0], loop[0]]:
            entered = np.delete(jumps, loop, axis=0)[:, loop].any(axis=0)
            body = np.delete(loop, entered.argmax())
            loops += (len(body) and innermost_loops(jumps, body)) or [loop]
    return loops


def loops_of(kernel):
    blocks, jumps = basic_blocks(own_assembly(kernel))
    loops = innermost_loops(jumps, np.arange(len(blocks)))
    return [[line for number in loop for line in blocks[number]] for loop in loops]


def matching(pattern, lines):
    return [line for line in lines if pattern.match(line)]


def report(name, kernel):
    loops = loops_of(kernel)
    lines = [line for loop in loops for line in loop]
    vector, scalar, calls = (matching(each, lines) for each in (VECTOR, SCALAR, CALL))
    widest = max((bits for mark, bits in WIDTHS.items() if mark in "".join(vector)), default=0)
    allocates = "NRT_MemInfo_alloc" in own_assembly(kernel)
    slow = [loop for loop in loops if len(matching(SCALAR, loop)) > len(matching(VECTOR, loop)) / 3]
    verdict, passed = "", True
    if name in SCALAR_LOOPS:
        passed = bool(vector) and len(slow) <= SCALAR_LOOPS[name] and not allocates
        verdict = f"{'vectorised' if passed else 'FAILED'}; scalar loops: {len(slow)}"
    counts = "".join(f"{len(each):8}" for each in (loops, vector, scalar, calls))
    print(f"{name:36}{counts}{widest:6}{'yes' if allocates else 'no':>11}  {verdict}")
    return passed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--show", metavar="KERNEL", help="also print this kernel's inner loops")
    shown = parser.parse_args().show
    if sys.platform != "linux" or platform.machine() not in ("x86_64", "aarch64"):
        sys.exit("Only the assembly of Linux on x86-64 and AArch64 is understood.")
    # Numba keeps no assembly for a kernel that it loads from its cache.
    with tempfile.TemporaryDirectory() as cache:
        os.environ["NUMBA_CACHE_DIR"] = cache
        kernels = compile_kernels()
    if unknown := {*SCALAR_LOOPS, *filter(None, [shown])} - set(kernels):
        sys.exit(f"Not compiled: {', '.join(sorted(unknown))}. There are: {', '.join(kernels)}.")

    headings = "".join(f"{each:>8}" for each in ("loops", "vector", "scalar", "calls"))
    print(f"{'In the innermost loops of':36}{headings}{'bits':>6}{'allocates':>11}")
    passed = [report(name, kernel) for name, kernel in kernels.items()]
    for loop in loops_of(kernels[shown]) if shown else []:
        print("", *loop, sep="\n    ")
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
