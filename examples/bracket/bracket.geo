// An angle bracket with a bore through its foot.
// gmsh -3 bracket.geo
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 0.6, 0.2};
Box(2) = {0, 0, 0, 0.2, 0.6, 0.7};
Cylinder(3) = {0.62, 0.3, -1, 0, 0, 2, 0.16};
BooleanUnion(4) = { Volume{1}; Delete; }{ Volume{2}; Delete; };
BooleanDifference(5) = { Volume{4}; Delete; }{ Volume{3}; Delete; };
Physical Volume("part") = {5};
bore[] = Surface In BoundingBox{0.45, 0.13, -0.01, 0.79, 0.47, 0.21};
top[] = Surface In BoundingBox{-0.01, -0.01, 0.69, 0.21, 0.61, 0.71};
Physical Surface("cooled") = {bore[], top[]};
Mesh.MeshSizeMax = 0.09;
