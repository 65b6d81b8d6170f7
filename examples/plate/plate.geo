// A plate of foam, 1 by 0.6, with a steel inlay and three round heaters.
// gmsh -2 plate.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 0.6};
Rectangle(2) = {0.15, 0.12, 0, 0.7, 0.36};
Disk(3) = {0.27, 0.22, 0, 0.05};
Disk(4) = {0.5, 0.38, 0, 0.05};
Disk(5) = {0.73, 0.22, 0, 0.05};
BooleanFragments{ Surface{1:5}; Delete; }{}
Physical Surface("foam") = {6};
Physical Surface("steel") = {3, 4, 5, 7};
Physical Surface("heater1") = {3};
Physical Surface("heater2") = {4};
Physical Surface("heater3") = {5};
Physical Curve("edge") = CombinedBoundary{ Surface{:}; };
Mesh.MeshSizeMax = 0.045;
Mesh.ElementOrder = 2;
