# Gives a job's later steps clang-cl, and the Microsoft libraries that it links against.
$ErrorActionPreference = "Stop"
$studio = & "${env:ProgramFiles(x86)}\Microsoft Visual Studio\Installer\vswhere.exe" -latest -property installationPath
& "$studio\Common7\Tools\Launch-VsDevShell.ps1" -Arch amd64 -HostArch amd64 -SkipAutomaticLocation
"PATH=$env:PATH", "INCLUDE=$env:INCLUDE", "LIB=$env:LIB", "CXX=clang-cl", "CMAKE_GENERATOR=Ninja" >> $env:GITHUB_ENV
