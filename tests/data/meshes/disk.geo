// A curved unit disk of triangles and quadrilaterals. Its upper half is in two groups, and the tag 1
// serves in two dimensions.
Point(1) = {0, 0, 0, 0.9}; Point(2) = {1, 0, 0, 0.6}; Point(3) = {-1, 0, 0, 0.6};
Circle(1) = {2, 1, 3}; Circle(2) = {3, 1, 2}; Line(3) = {2, 3};
Curve Loop(1) = {1, -3}; Plane Surface(1) = {1};
Curve Loop(2) = {-2, -3}; Plane Surface(2) = {2};
Recombine Surface{2};
Physical Surface("disk", 1) = {1, 2};
Physical Surface("upper half", 2) = {1};
Physical Curve("rim", 1) = {1, 2};
Mesh.ElementOrder = 2;
