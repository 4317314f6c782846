"""The optional C loops, whose flags depend on the compiler. The rest is in pyproject.toml."""

from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

FLAGS = ["-O3", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math"]


class Build(build_ext):
    def build_extension(self, extension: Extension) -> None:
        # MSVC optimises by default, knows none of these flags, and has no separate libm.
        if self.compiler.compiler_type != "msvc":
            extension.extra_compile_args, extension.libraries = FLAGS, ["m"]
        super().build_extension(extension)


loops = Extension(
    "mixreg_sp.core.loops.compiled",
    ["mixreg_sp/core/loops/compiled.c"],
    depends=sorted(path.replace("\\", "/") for path in glob("mixreg_sp/core/loops/*.h")),
    optional=True,  # Without a compiler the installation goes on, and the loops run in numpy.
)
setup(ext_modules=[loops], cmdclass={"build_ext": Build})
