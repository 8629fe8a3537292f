// An L-shaped bracket with a hole, in metres: held on the wall x = 0, loaded on its tip.
SetFactory("OpenCASCADE");
DefineConstant[size = 0.008];
Box(1) = {0, 0, 0, 0.015, 0.04, 0.08};
Box(2) = {0, 0, 0.065, 0.1, 0.04, 0.015};
Cylinder(3) = {0.06, 0.02, 0.06, 0, 0, 0.03, 0.01};
BooleanUnion(4) = {Volume{1}; Delete;}{Volume{2}; Delete;};
BooleanDifference(5) = {Volume{4}; Delete;}{Volume{3}; Delete;};
Mesh.MeshSizeMax = size;
e = 1e-5;
Physical Volume("steel", 1) = {5};
Physical Surface("wall", 2) = Surface In BoundingBox{-e, -e, -e, e, 1, 1};
Physical Surface("tip", 3) = Surface In BoundingBox{0.1 - e, -e, -e, 1, 1, 1};
