// A quarter of a plate with a round hole, in metres. It is pulled at its end x = 0.1.
SetFactory("OpenCASCADE");
DefineConstant[size = 0.008];
Rectangle(1) = {0, 0, 0, 0.1, 0.05};
Disk(2) = {0, 0, 0, 0.01};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
e = 1e-5;
Mesh.MeshSizeMax = size;
MeshSize{Point In BoundingBox{-e, -e, -e, 0.01 + e, 0.01 + e, e}} = size / 12;
Physical Surface("steel", 1) = {3};
Physical Curve("hole", 2) = Curve In BoundingBox{-e, -e, -e, 0.01 + e, 0.01 + e, e};
Physical Curve("end", 3) = Curve In BoundingBox{0.1 - e, -e, -e, 1, 1, e};
Physical Curve("x=0", 4) = Curve In BoundingBox{-e, -e, -e, e, 1, e};
Physical Curve("y=0", 5) = Curve In BoundingBox{-e, -e, -e, 1, e, e};
