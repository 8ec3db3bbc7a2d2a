// An L-shaped bracket with a hole and an insert. Mesh it with: gmsh -2 bracket.geo
DefineConstant[h = 0.035];

Point(1) = {0, 0, 0, h};
Point(2) = {2, 0, 0, h};
Point(3) = {2, 1, 0, h};
Point(4) = {1, 1, 0, h / 4};
Point(5) = {1, 2, 0, h};
Point(6) = {0, 2, 0, h};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Curve Loop(1) = {1:6};

// Loop 10 is the hole, and loop 20 the insert.
x[] = {0.5, 1.35};
y[] = {1.45, 0.5};
r[] = {0.2, 0.28};
For k In {0:1}
  c = 10 * (k + 1);
  Point(c) = {x[k], y[k], 0, h};
  For i In {1:4}
    Point(c + i) = {x[k] + r[k] * Cos(i * Pi / 2), y[k] + r[k] * Sin(i * Pi / 2), 0, h};
  EndFor
  For i In {1:4}
    Circle(c + i) = {c + i, c, c + i % 4 + 1};
  EndFor
  Curve Loop(c) = {c + 1:c + 4};
EndFor

Plane Surface(1) = {1, 10, 20};
Plane Surface(2) = {20};
Physical Surface("plate", 1) = {1};
Physical Surface("insert", 2) = {2};
