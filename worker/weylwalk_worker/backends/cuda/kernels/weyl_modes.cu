// The Weyl W(k)^t = cos(t w) + i sin(t w) n.sigma / |n|, always in double precision.
// The tables x, y and z hold cos k and then sin k.

__device__ inline void weyl_power(double *w, double cx, double sx, double cy, double sy, double cz, double sz, i64 t,
                                  double sign) {
    const double d = cx * cy * cz - sign * sx * sy * sz, nx = sx * cy * cz + sign * cx * sy * sz;
    const double ny = sx * cy * sz - sign * cx * sy * cz, nz = cx * cy * sz + sign * sx * sy * cz;
    const double length = sqrt(nx * nx + ny * ny + nz * nz), angle = (double)t * atan2(length, d);
    const double ratio = length > 0 ? sin(angle) / length : 0;
    w[0] = cos(angle), w[1] = nx * ratio, w[2] = ny * ratio, w[3] = nz * ratio;
}

extern "C" __global__ void weyl_modes(Amplitude *out, i64 oc, i64 ox, i64 oy, const Amplitude *in, i64 ic, i64 ix,
                                      i64 iy, i64 nx, i64 ny, i64 nz, const double *x, const double *y,
                                      const double *z, const Wide *px, const Wide *py, const Wide *pz, i64 t,
                                      double sign) {
    FOR_EACH(mode, nx * ny * nz) {
        const i64 row = mode / nz, k = mode - row * nz, i = row / ny, j = row - i * ny;
        double w[4];
        weyl_power(w, x[i], x[nx + i], y[j], y[ny + j], z[k], z[nz + k], t, sign);
        const Wide phase = px[i] * py[j] * pz[k], a = {w[0], w[3]}, b = {w[2], w[1]};
        const Wide u = in[i * ix + j * iy + k].as<double>() * phase, v = in[ic + i * ix + j * iy + k].as<double>() * phase;
        out[i * ox + j * oy + k] = (a * u + b * v).as<REAL>();
        out[oc + i * ox + j * oy + k] = (a.conj() * v - b.conj() * u).as<REAL>();
    }
}

extern "C" __global__ void octant_modes(double *out, i64 nx, i64 ny, i64 nz, const double *x, const double *y,
                                        const double *z, i64 t, double sign) {
    FOR_EACH(mode, nx * ny * nz) {
        const i64 row = mode / nz, k = mode - row * nz, i = row / ny, j = row - i * ny;
        const int even[4] = {0, 4, 2, 6};
        double up[4], down[4];
        weyl_power(up, x[i], x[nx + i], y[j], y[ny + j], z[k], z[nz + k], t, sign);
        weyl_power(down, x[i], x[nx + i], y[j], y[ny + j], z[k], -z[nz + k], t, sign);
        for (int n = 0; n < 4; ++n) {
            out[even[n] * nx * ny * nz + mode] = 0.5 * (up[n] + down[n]);
            out[(7 - even[n]) * nx * ny * nz + mode] = 0.5 * (up[n] - down[n]);
        }
    }
}

extern "C" __global__ void unfold(Amplitude *out, i64 nx, i64 ny, i64 nz, const double *parts, i64 sp, i64 sx, i64 sy,
                                  const Wide *spinors, const i64 *cx, const i64 *cy, const i64 *cz, const double *gx,
                                  const double *gy, const double *gz) {
    FOR_EACH(site, nx * ny * nz) {
        const i64 row = site / nz, k = site - row * nz, i = row / ny, j = row - i * ny;
        Wide u = {0, 0}, v = {0, 0};
        for (int p = 0; p < 8; ++p) {
            const double sign = (p & 4 ? gx[i] : 1) * (p & 2 ? gy[j] : 1) * (p & 1 ? gz[k] : 1);
            const double value = sign * parts[p * sp + cx[i] * sx + cy[j] * sy + cz[k]];
            u = u + spinors[2 * p] * value, v = v + spinors[2 * p + 1] * value;
        }
        out[site] = u.as<REAL>(), out[nx * ny * nz + site] = v.as<REAL>();
    }
}
