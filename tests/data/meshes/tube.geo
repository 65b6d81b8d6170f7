// A quarter of a tube with radii 1 and 2 and height 1, in curved hexahedra or tetrahedra.
DefineConstant[ hexahedra = 1 ];
Point(1) = {1, 0, 0, 1}; Point(2) = {2, 0, 0, 1}; Line(1) = {1, 2};
Transfinite Curve{1} = 2;
If (hexahedra)
  wall[] = Extrude {0, 0, 1} { Curve{1}; Layers{1}; Recombine; };
  tube[] = Extrude {{0, 0, 1}, {0, 0, 0}, Pi / 2} { Surface{wall[1]}; Layers{3}; Recombine; };
Else
  wall[] = Extrude {0, 0, 1} { Curve{1}; Layers{1}; };
  tube[] = Extrude {{0, 0, 1}, {0, 0, 0}, Pi / 2} { Surface{wall[1]}; Layers{3}; };
EndIf
Physical Volume("tube") = {tube[1]};
Physical Surface("cut") = {wall[1]};
Mesh.ElementOrder = 2;
